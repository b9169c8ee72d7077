"""Diagnostics, errors, steady states, stability and continuation."""
