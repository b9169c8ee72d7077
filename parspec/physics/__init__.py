"""A case's data on a grid: its coefficients, walls, wells and states. It has no solver."""
