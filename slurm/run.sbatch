#!/bin/bash
# One run, which checkpoints before its time is up and requeues itself until it is done.
# Copy it, edit the lines down to `options`, and submit it with sbatch.
#SBATCH --job-name=parspec
#SBATCH --ntasks=4
#SBATCH --threads-per-core=1
#SBATCH --time=01:00:00
# SLURM warns the ranks this many seconds early; allow for one step and one checkpoint.
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# module load openmpi
parspec=(parspec)
command=(run)
case_file=cavity.toml
folder=cavity.out
options=()

# The ranks need what the lines above have set, even under --export=NONE.
export SLURM_EXPORT_ENV=ALL
# Some versions of srun do not inherit --cpus-per-task. --mem=0 is all the memory of the job.
launch=(srun --kill-on-bad-exit --mem=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}")
# srun passes signals on to the ranks. --resume starts afresh if the folder is empty.
"${launch[@]}" "${parspec[@]}" "${command[@]}" "$case_file" -o "$folder" --resume "${options[@]}"
status=$?

# 75 means stopped early, with a checkpoint. After any other status the job ends.
if [ $status = 75 ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
