"""Case files: their text, formulas and schema. Free of MPI."""
