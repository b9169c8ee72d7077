"""MPI and PETSc: start-up, collective decisions and errors, deadlines, and timers."""
