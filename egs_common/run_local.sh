#!/usr/bin/env bash
# Runs jobs on this machine, all at once. It fails if one of them does.
# Usage: run_local.sh THREADS GPUS NODES JOB=1:N LOG COMMAND...
set -euo pipefail
# shellcheck source=egs_common/job.sh
source "$(dirname "${BASH_SOURCE[0]}")/job.sh"
read_arguments "$@"

# The steps end with their caller, even one that is killed outright.
export ASVADV_CALLER_PID=$PPID

if ((jobs == 1)); then
  if [[ -t 2 ]]; then export ASVADV_PROGRESS_FD=3; fi
  run_job 1
  exit
fi

# Job control gives each job a process group, which can be stopped as a whole.
set -m
pids=()
trap 'for pid in "${pids[@]}"; do kill -- "-$pid" 2>/dev/null || true; done; exit 130' INT TERM HUP
for ((number = 1; number <= jobs; number++)); do
  run_job "$number" </dev/null &
  pids+=($!)
done
set +m
failed=0
for pid in "${pids[@]}"; do
  wait "$pid" || failed=1
done
exit "$failed"
