"""Steady states as a parameter changes: branches, onsets and neutral curves."""
