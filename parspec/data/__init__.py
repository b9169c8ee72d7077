"""Measured and random fields: a file for each format, and their interpolation."""
