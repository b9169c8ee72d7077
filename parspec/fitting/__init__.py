"""Finds the parameters with which a case best matches its observations."""
