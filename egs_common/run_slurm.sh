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
[[ -s $spool/submitted ]] || fail "sbatch refused the jobs; see sbatch_options in cmd.sh"

failed=0
for ((number = 1; number <= jobs; number++)); do
  output=$(cat -- "$spool/$number.out" 2>/dev/null || true)
  case $(cat -- "$spool/$number.status" 2>/dev/null || true) in
    0) [[ -z $output ]] || echo "$output" ;;
    '')
      log=$(log_of "$number")
      grep -a slurmstepd <<<"$output" >>"$log" || true
      echo "asvadv: error: Slurm ended the job: cancelled, or out of time or memory (log: $log)" >&2
      failed=1
      ;;
    *)
      echo "$output" >&2
      failed=1
      ;;
  esac
done
exit "$failed"
