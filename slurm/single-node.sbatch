#!/usr/bin/env bash
# One run on one node. The arguments go to `dist-medoid train`, and the same command resumes.
#
#   sbatch --gpus-per-node=4 slurm/single-node.sbatch --data cifar10 --out runs/one
#
# Two minutes before the time limit, the run is saved and the job is requeued.
#
# It takes whole nodes, since the one task that starts a node's ranks would otherwise get one CPU
# for them all. To share a node, replace --exclusive with --cpus-per-task for all its ranks.
#
#SBATCH --exclusive
#SBATCH --job-name=dist-medoid
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
about_job() { squeue --noheader --jobs="$job" --format="$1"; }
save_and_requeue() {
  scancel --signal=TERM "$job" # reaches torchrun, and not this script
  wait $! && exit              # the run had just ended
  [[ $(about_job %T) == RUNNING ]] || exit 1 # cancelled meanwhile
  echo "requeueing job $job" >&2
  scontrol requeue "$job"
  exit
}
trap save_and_requeue USR1
# Under three minutes, the warning may come before the first step, at every try.
[[ $(about_job %l) != [012]:?? ]] || trap '' USR1

# Activate your environment here, unless you submit from it.

gpus=${SLURM_GPUS_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}
ranks=${RANKS_PER_NODE:-${gpus##*:}}
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$((SLURM_CPUS_ON_NODE > ranks ? SLURM_CPUS_ON_NODE / ranks : 1))}

# In the background, since bash runs no trap while a command is in the foreground.
srun --whole --cpu-bind=none \
  torchrun --standalone --nproc-per-node="$ranks" \
  -m dist_medoid train "$@" &
wait $!
