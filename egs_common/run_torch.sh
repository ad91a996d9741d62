#!/usr/bin/env bash
# Runs a Python script under torchrun. Inside a Slurm job with that many nodes it takes them all;
# elsewhere the "nodes" are processes of this machine.
# Usage: run_torch.sh PROCESSES_A_NODE NODES SHARED_DIR PYTHON SCRIPT ARGUMENT...
set -euo pipefail
processes=$1 nodes=$2 python=$4

# The processes meet in files, so there is no address to find and no port to choose.
meeting=$(mktemp -d "$(cd -- "$3" && pwd)/.torchrun.XXXXXX")
trap 'rm -rf -- "$meeting"' EXIT
export ASVADV_STORE_FILE=$meeting/workers TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1
unset ASVADV_PROGRESS_FD

torchrun=("$python" -m torch.distributed.run --rdzv-backend=c10d --rdzv-conf=store_type=file)
torchrun+=("--rdzv-endpoint=$meeting/agents" --rdzv-id=asvadv)
script=()
for word in "${@:5}"; do
  script+=("${word//\$/\$\$}") # torchrun reads $ as a template's
done

if ((nodes > 1 && ${SLURM_JOB_NUM_NODES:-1} == nodes)); then
  unset ASVADV_CALLER_PID # it is of this node
  srun --ntasks-per-node=1 "--cpus-per-task=${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit \
    "${torchrun[@]}" "--nnodes=$nodes" "--nproc-per-node=$processes" "${script[@]}"
else
  if [[ $OSTYPE == darwin* ]]; then loopback=lo0; else loopback=lo; fi
  export GLOO_SOCKET_IFNAME=${GLOO_SOCKET_IFNAME:-$loopback} NCCL_SOCKET_IFNAME=${NCCL_SOCKET_IFNAME:-$loopback}
  "${torchrun[@]}" --local-addr=127.0.0.1 --nnodes=1 "--nproc-per-node=$((processes * nodes))" "${script[@]}"
fi
