"""Formulas: parsing, evaluating and differentiating them. It knows no case, and no MPI."""
