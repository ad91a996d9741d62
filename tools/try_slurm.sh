#!/usr/bin/env bash
# Runs a recipe through a real Slurm on loopback, and holds its results to those of a local run.
# It needs root and Debian's packages: apt-get install slurmctld slurmd slurm-client iproute2
# The cluster has no authentication, so it gets a network of its own. It ends with this script.
# Usage: tools/try_slurm.sh [NODES]   (1 by default; more are further slurmd processes of this machine)
set -euo pipefail
repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
nodes=${1:-1}
PATH=$PATH:/usr/sbin
for program in slurmctld slurmd sbatch unshare ip; do
  command -v "$program" >/dev/null || { echo "asvadv: error: there is no $program here" >&2 && exit 1; }
done

[[ -n ${ASVADV_OWN_NETWORK:-} ]] || ASVADV_OWN_NETWORK=1 exec unshare --net "${BASH_SOURCE[0]}" "$@"
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm's resolver wants an address besides 127.0.0.1

work=$(mktemp -d)
daemons=()
stop() {
  scancel --user "$(id -u)" 2>/dev/null || true
  kill ${daemons[@]+"${daemons[@]}"} 2>/dev/null || true
  wait
  rm -rf -- "$work"
}
trap stop EXIT

export SLURM_CONF=$work/slurm.conf
host=$(hostname -s)
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16817
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
SlurmUser=$(id -un)
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool.%n
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.%n.pid
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
for ((node = 1; node <= nodes; node++)); do
  echo "NodeName=n$node NodeHostname=$host NodeAddr=127.0.0.1 Port=$((16817 + node)) CPUs=2" >>"$SLURM_CONF"
done
mkdir "$work/state"
slurmctld -D >"$work/slurmctld.log" 2>&1 &
daemons+=($!)
for ((node = 1; node <= nodes; node++)); do
  slurmd -D -N "n$node" >"$work/slurmd.$node.log" 2>&1 &
  daemons+=($!)
done
for ((tries = 0; tries < 30; tries++)); do
  [[ $(sinfo --noheader --states idle --format %D 2>/dev/null) != "$nodes" ]] || break
  sleep 1
done
((tries < 30)) || { tail "$work"/*.log >&2 && exit 1; }

export GLOO_SOCKET_IFNAME=lo
run() {
  "$repo/recipes/LibriSpeech/run.sh" --ngpu 0 --threads 1 --num-nodes "$nodes" --systems "standard hat10" \
    --stop-stage 3 --hparams "--test_batch_size 5" "$@"
}
ASVADV_BACKEND=slurm run --exp-dir "$work/on slurm" --nj 3
ASVADV_BACKEND=local run --exp-dir "$work/local" --nj 1 >/dev/null
cmp "$work/on slurm/results.json" "$work/local/results.json"
echo "OK: Slurm and the local runner gave the same results.json"

# shellcheck disable=SC2016  # the job expands it
if failure=$("$repo/egs_common/run_slurm.sh" -- 1 0 1 JOB=1:2 "$work/log/fail.JOB.log" bash -c 'exit $(($0 - 1))' JOB 2>&1) ||
  [[ $failure != *fail.2.log* || $failure == *fail.1.log* ]]; then
  echo "asvadv: error: a failed job was not reported with its log: $failure" >&2
  exit 1
fi
echo "OK: a failed job fails the call, and names its log"
