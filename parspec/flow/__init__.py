"""The tuned solves for the flow alone, which an IMEX step and Picard's iteration make."""
