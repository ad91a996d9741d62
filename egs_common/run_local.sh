#!/usr/bin/env bash
# Runs jobs on this machine, all at once, with a log each.
# Usage: run_local.sh JOB=1:N LOG COMMAND...
# The job's number replaces the last JOB in LOG, and any argument that is just JOB.
# Standard output also goes to the terminal. A failed job fails the call and names its log.
set -euo pipefail

if (($# < 3)) || [[ ! $1 =~ ^JOB=1:([1-9][0-9]*)$ ]]; then
  echo "usage: $0 JOB=1:N LOG COMMAND..." >&2
  exit 2
fi
jobs=${BASH_REMATCH[1]}
log_pattern=$2
shift 2

log_of() {
  if [[ ${log_pattern##*/} == *JOB* ]]; then
    echo "${log_pattern%JOB*}$1${log_pattern##*JOB}"
  else
    echo "$log_pattern"
  fi
}

run_job() {
  local number=$1 log word status=0 words=()
  shift
  log=$(log_of "$number")
  for word in "$@"; do
    if [[ $word == JOB ]]; then words+=("$number"); else words+=("$word"); fi
  done
  mkdir -p "$(dirname "$log")"
  printf '#%s\n# Started %s\n' "$(printf ' %q' "${words[@]}")" "$(date)" >>"$log"
  # Errors join the log afterwards: written at once, they could overtake tee and not come last.
  "${words[@]}" 3>&2 2>>"$log.err" | tee -a "$log" || status=$?
  cat -- "$log.err" >>"$log"
  rm -- "$log.err"
  if ((status)); then
    if ((status > 128)); then
      echo "asvadv: error: stopped by signal $((status - 128)) (log: $log)" >&2
    else
      printf '%s (log: %s)\n' "$(tail -n 1 "$log")" "$log" >&2
    fi
  fi
  echo "# Ended $(date) with status $status" >>"$log"
  return "$status"
}

if ((jobs == 1)); then
  if [[ -t 2 ]]; then export ASVADV_PROGRESS_FD=3; fi
  run_job 1 "$@"
  exit
fi

cores=$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$((cores > jobs ? cores / jobs : 1))}
# Job control gives each job a process group, which can be stopped as a whole.
set -m
pids=()
trap 'for pid in "${pids[@]}"; do kill -- "-$pid" 2>/dev/null || true; done; exit 130' INT TERM HUP
for ((number = 1; number <= jobs; number++)); do
  run_job "$number" "$@" </dev/null &
  pids+=($!)
done
set +m
failed=0
for pid in "${pids[@]}"; do
  wait "$pid" || failed=1
done
exit "$failed"
