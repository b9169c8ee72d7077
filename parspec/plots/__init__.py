"""Pictures of results. They need no display and no MPI."""
