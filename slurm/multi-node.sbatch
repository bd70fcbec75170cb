#!/usr/bin/env bash
# One run on several nodes, with one torchrun on each. The arguments go to `dist-medoid train`,
# and the same command resumes.
#
#   sbatch --nodes=2 --gpus-per-node=4 slurm/multi-node.sbatch --data cifar10 --out runs/two
#
# It takes whole nodes, since the one task that starts a node's ranks would otherwise get one CPU
# for them all. To share a node, replace --exclusive with --cpus-per-task for all its ranks.
#
#SBATCH --exclusive
#SBATCH --job-name=dist-medoid
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --time=4:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Activate your environment here, unless you submit from it.

gpus=${SLURM_GPUS_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}
ranks=${RANKS_PER_NODE:-${gpus##*:}}
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$((SLURM_CPUS_ON_NODE > ranks ? SLURM_CPUS_ON_NODE / ranks : 1))}

# This script runs on the first node. Some sites hide its NodeAddr, and some don't resolve its name.
address=$(scontrol show node "$SLURMD_NODENAME" | grep -oP 'NodeAddr=\K\S+' || hostname)
port=$(python3 -c 'import socket; print(socket.create_server(("", 0)).getsockname()[1])')

srun --kill-on-bad-exit=1 --whole --cpu-bind=none \
  bash -c 'exec torchrun --node-rank="$SLURM_NODEID" "$@"' torchrun \
  --nnodes="$SLURM_JOB_NUM_NODES" --nproc-per-node="$ranks" \
  --master-addr="$address" --master-port="$port" \
  -m dist_medoid train "$@"
