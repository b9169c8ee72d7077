"""SLURM jobs and scaling studies."""
