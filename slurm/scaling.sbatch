#!/bin/bash
# A scaling study within one allocation. Add --weak to `options` for a weak one.
# Copy it, edit the lines down to `options`, and make --ntasks the largest number of ranks.
# For timings that other jobs do not disturb, add --exclusive.
#SBATCH --job-name=parspec
#SBATCH --ntasks=8
#SBATCH --threads-per-core=1
#SBATCH --time=01:00:00

# module load openmpi
parspec=(parspec)
case_file=box3d.toml
folder=box3d-scaling.out
ranks=1,2,4,8
options=()

export SLURM_EXPORT_ENV=ALL
# No srun here: the study calls it for each number of ranks.
"${parspec[@]}" scaling "$case_file" -o "$folder" --ranks "$ranks" "${options[@]}"
