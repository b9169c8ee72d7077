"""Linear solves with the Jacobian: GMRES, preconditioned by factors or by a field split."""
