#!/usr/bin/env bash
# One run on one node. The arguments go to `dist-medoid train`, and the same command resumes.
#
#   sbatch --gpus-per-node=4 slurm/single-node.sbatch --data cifar10 --out runs/one
#
# It takes whole nodes, since the one task that starts a node's ranks would otherwise get one CPU
# for them all. To share a node, replace --exclusive with --cpus-per-task for all its ranks.
#
#SBATCH --exclusive
#SBATCH --job-name=dist-medoid
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=4:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Activate your environment here, unless you submit from it.

gpus=${SLURM_GPUS_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}
ranks=${RANKS_PER_NODE:-${gpus##*:}}
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$((SLURM_CPUS_ON_NODE > ranks ? SLURM_CPUS_ON_NODE / ranks : 1))}

srun --whole --cpu-bind=none \
  torchrun --standalone --nproc-per-node="$ranks" \
  -m dist_medoid train "$@"
