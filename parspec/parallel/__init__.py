"""MPI and PETSc: start-up, collective errors, and the record of time and traffic."""
