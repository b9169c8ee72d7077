"""All equations as one system: its residual, its Jacobian, and that as a sparse matrix."""
