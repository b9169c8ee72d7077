"""Steady states by Newton's method, and the linearisation that stability and branches share."""
