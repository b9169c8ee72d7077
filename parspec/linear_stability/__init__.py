"""The eigenvalues of a steady state, and the verdict on its stability."""
