"""A case on a grid, with the solvers of its separate fields, and its initial state."""
