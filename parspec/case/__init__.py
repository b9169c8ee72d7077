"""Case files: their text, their schema, and the terms that their keys make. Free of MPI."""
