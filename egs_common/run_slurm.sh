#!/usr/bin/env bash
# Runs jobs as a Slurm array, and waits for it. It fails if one of them does.
# Usage: run_slurm.sh [SBATCH_OPTION]... -- THREADS GPUS NODES JOB=1:N LOG COMMAND...
#    or: run_slurm.sh --check LOG_DIR, which fails if a killed run has left jobs there
set -euo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=egs_common/job.sh
source "$here/job.sh"

fail() {
  echo "asvadv: error: $*" >&2
  exit 1
}

# take_logs DIR: the jobs of one experiment have one name.
take_logs() {
  log_dir=$(cd -- "$1" && pwd -P)
  name=asvadv.$(cksum <<<"$log_dir" | cut -d ' ' -f 1)
}

# why_killed LINES: Slurm's own lines, as a cause and what to do about it.
why_killed() {
  if [[ $1 == *'TIME LIMIT'* ]]; then
    echo "it reached its time limit; run the command again, or raise --time in cmd.sh"
  elif grep -q -E "$out_of_memory" <<<"$1"; then
    echo "it ran out of memory; raise --mem in cmd.sh"
  else
    grep -a -m 1 -o -E '(JOB|STEP) .*[^* ]' <<<"$1" || echo "cancelled, or out of time or memory"
  fi
}

command -v sbatch >/dev/null || fail "the backend in cmd.sh is slurm, but there is no sbatch here"
if [[ ${1:-} == --check ]]; then
  take_logs "$2"
  [[ -z $(squeue --noheader --user "$(id -u)" --name "$name" --states PENDING,RUNNING,SUSPENDED) ]] ||
    fail "an earlier run still has jobs in this directory: wait for them, or run 'scancel --name $name'"
  exit 0
fi

site_options=()
while (($#)) && [[ $1 != -- ]]; do
  site_options+=("$1")
  shift
done
read_arguments "${@:2}"
take_logs "$(dirname -- "$log_pattern")"

# The nodes must see this folder, so it lies beside the logs.
spool=$(mktemp -d "$log_dir/.slurm.XXXXXX")
trap 'rm -rf -- "$spool"' EXIT
trap 'scancel --user "$(id -u)" --name "$name"; exit 130' INT TERM HUP
{
  echo '#!/usr/bin/env bash'
  printf 'set -euo pipefail\ncd %q\nsource %q\nread_arguments' "$PWD" "$here/job.sh"
  printf ' %q' "${@:2}"
  # shellcheck disable=SC2016  # the job expands these
  printf '\nstatus=0\nrun_job "$SLURM_ARRAY_TASK_ID" || status=$?\necho "$status" >%q/"$SLURM_ARRAY_TASK_ID.status"\nexit "$status"\n' "$spool"
} >"$spool/job.sh"

options=("--array=1-$jobs" "--nodes=$nodes" --ntasks-per-node=1 "--cpus-per-task=$((threads * (gpus ? gpus : 1)))")
((gpus == 0)) || options+=("--gres=gpu:$gpus")
echo "Slurm: $jobs job(s) named $name; logs: $log_pattern"
sbatch --wait --export=ALL "--job-name=$name" "--chdir=$spool" --output=%a.out "${options[@]}" \
  ${site_options[@]+"${site_options[@]}"} "$spool/job.sh" >"$spool/submitted" 9>&- &
wait $! || true
[[ -s $spool/submitted ]] || fail "sbatch refused the jobs; see sbatch_options, sbatch_cpu_options and sbatch_gpu_options in cmd.sh"

failed=0
for ((number = 1; number <= jobs; number++)); do
  log=$(log_of "$number")
  output=$(cat -- "$spool/$number.out" 2>/dev/null || true)
  status=$(cat -- "$spool/$number.status" 2>/dev/null || true)
  if [[ $status == 0 ]]; then
    [[ -z $output ]] || echo "$output"
    continue
  fi
  failed=1
  # Out of memory, Slurm kills the largest process alone, so the job may still leave a status.
  said=$(grep -a -E "$killed_by_slurm" <<<"$output" || true)
  if [[ -n $status && -z $said ]]; then
    echo "$output" >&2
    continue
  fi
  if [[ -f $log.err ]]; then # the job was killed before it could add its errors to the log
    said+=$'\n'$(grep -a -E "$killed_by_slurm" "$log.err" || true)
    cat -- "$log.err" >>"$log" && rm -- "$log.err"
  fi
  grep -a -E "$killed_by_slurm|slurmstepd|error: " <<<"$output" >>"$log" || true
  echo "asvadv: error: Slurm ended the job: $(why_killed "$said") (log: $log)" >&2
done
exit "$failed"
