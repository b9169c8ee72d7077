"""The nonlinear iterations: Newton's on the whole system, and Picard's on its fields in turn."""
