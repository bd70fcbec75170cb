#!/usr/bin/env bash
# A private SLURM on loopback, for tests. Needs Debian's slurm-wlm and munge, and root.
#
#   eval "$(slurm/local-cluster.sh start DIR)"    # exports SLURM_CONF
#   slurm/local-cluster.sh stop DIR
#
# Partition `main` has two nodes, and `spare` adds a third. Jobs in `urgent` preempt and requeue
# others. Each node claims two GPUs, which are only names. Arguments after DIR are added to
# slurm.conf, to play another site.
set -euo pipefail

if [[ $# -lt 2 || ! $1 =~ ^(start|stop)$ ]]; then
  echo "usage: $0 start|stop DIR [SLURM_CONF_LINE...]" >&2
  exit 2
fi
dir=$(realpath -m "$2")
export SLURM_CONF=$dir/slurm.conf PATH=$PATH:/usr/sbin

eventually() {
  for _ in $(seq 150); do
    "$@" && return
    sleep 0.2
  done
  return 1
}

is_ours() { grep -qsF "$dir" "/proc/$1/cmdline"; }  # an old pid may name a stranger by now
has_gone() { ! is_ours "$1"; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
nodes_are_idle() { [[ $(sinfo --noheader --partition=spare --states=idle --format=%D) == 3 ]]; }
is_up() { [[ -f $dir/slurmctld.pid ]] && is_ours "$(<"$dir/slurmctld.pid")"; }

stop() {
  if is_up; then
    scancel --user="$(id -un)" || true
    eventually queue_is_empty || true
  fi
  for daemon in node1 node2 node3 slurmctld munged; do
    [[ -f $dir/$daemon.pid ]] || continue
    pid=$(<"$dir/$daemon.pid")
    if is_ours "$pid"; then
      kill "$pid"
      eventually has_gone "$pid" || kill -KILL "$pid"
    fi
  done
}

start() {
  for program in munged slurmctld slurmd python3; do
    command -v "$program" >/dev/null || { echo "$program is not installed" >&2; exit 1; }
  done
  if is_up; then
    echo "a cluster is already running in $dir" >&2
    exit 1
  fi
  mkdir -p "$dir"/{state,node1,node2,node3}
  read -r controller port1 port2 port3 < <(python3 -c '
import socket
held = [socket.create_server(("127.0.0.1", 0)) for _ in range(4)]
print(*(server.getsockname()[1] for server in held))')
  cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$controller
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
# A requeued job waits for its old credential to expire.
AuthInfo=socket=$dir/munge.socket,cred_expire=10
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/%n
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/%n.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
ReturnToService=2
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=DEFAULT CPUs=2 RealMemory=8000 Gres=gpu:2
NodeName=node1 NodeHostname=node1 NodeAddr=127.0.0.1 Port=$port1
NodeName=node2 NodeHostname=node2 NodeAddr=127.0.0.1 Port=$port2
NodeName=node3 NodeHostname=node3 NodeAddr=127.0.0.1 Port=$port3
PartitionName=main Nodes=node[1-2] Default=YES PriorityTier=1
PartitionName=spare Nodes=node[1-3] PriorityTier=1
PartitionName=urgent Nodes=node[1-2] PriorityTier=2
CONF
  printf '%s\n' "$@" >>"$SLURM_CONF"
  printf 'Name=gpu File=%s\n' /dev/null /dev/zero >"$dir/gres.conf"
  trap stop EXIT
  (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
  munged --force --socket="$dir/munge.socket" --key-file="$dir/munge.key" \
    --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"
  slurmctld -c -f "$SLURM_CONF"
  for node in node1 node2 node3; do slurmd -f "$SLURM_CONF" -N "$node"; done
  eventually nodes_are_idle || { echo "the nodes did not come up; see $dir/*.log" >&2; exit 1; }
  trap - EXIT
  printf 'export SLURM_CONF=%q\n' "$SLURM_CONF"
}

"$1" "${@:3}"
