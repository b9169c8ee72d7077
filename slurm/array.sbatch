#!/bin/bash
# A run for each value of a parameter. Each requeues itself as run.sbatch does.
# Copy it, edit the lines down to `values`, and make --array count the values from 0.
#SBATCH --job-name=parspec
#SBATCH --array=0-2
#SBATCH --ntasks=4
#SBATCH --threads-per-core=1
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# module load openmpi
parspec=(parspec)
command=(run)
case_file=cavity.toml
folder=cavity.out
options=()
parameter=Ra
values=(50 100 200)

export SLURM_EXPORT_ENV=ALL
# Some versions of srun do not inherit --cpus-per-task. --mem=0 is all the memory of the job.
launch=(srun --kill-on-bad-exit --mem=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}")
value=${values[$SLURM_ARRAY_TASK_ID]}
"${launch[@]}" "${parspec[@]}" "${command[@]}" "$case_file" -o "$folder/$parameter=$value" --set "$parameter=$value" \
    --resume "${options[@]}"
status=$?

# Name this task alone: for the last task, $SLURM_JOB_ID stands for the whole array.
if [ $status = 75 ]; then
    exec scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit $status
