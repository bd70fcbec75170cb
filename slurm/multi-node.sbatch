#!/usr/bin/env bash
# One run on several nodes, with one torchrun on each. The arguments go to `dist-medoid train`,
# and the same command resumes.
#
#   sbatch --nodes=2 --gpus-per-node=4 slurm/multi-node.sbatch --data cifar10 --out runs/two
#
#SBATCH --job-name=dist-medoid
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --time=4:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Activate your environment here, unless you submit from it.

# This script runs on the first node. Its SLURM name need not resolve, but its NodeAddr must.
address=$(scontrol show node "$SLURMD_NODENAME" | grep -oP 'NodeAddr=\K\S+')

srun --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
  bash -c 'exec torchrun --node-rank="$SLURM_NODEID" "$@"' torchrun \
  --nnodes="$SLURM_JOB_NUM_NODES" --nproc-per-node="${RANKS_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}" \
  --master-addr="$address" --master-port=$((20000 + SLURM_JOB_ID % 10000)) \
  -m dist_medoid train "$@"
