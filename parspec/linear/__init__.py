"""The one elliptic-advective operator in both forms, its preconditioners, and PETSc."""
