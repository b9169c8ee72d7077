"""The Darcy and transport problems, and their boundary conditions."""
