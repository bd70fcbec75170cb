#!/usr/bin/env bash
# One run on one node. The arguments go to `dist-medoid train`, and the same command resumes.
#
#   sbatch --gpus-per-node=4 slurm/single-node.sbatch --data cifar10 --out runs/one
#
#SBATCH --job-name=dist-medoid
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=4:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Activate your environment here, unless you submit from it.

srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
  torchrun --standalone --nproc-per-node="${RANKS_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}" \
  -m dist_medoid train "$@"
