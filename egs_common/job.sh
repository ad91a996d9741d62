# shellcheck shell=bash
# What the runners share: their arguments, and running one job with its log.
# The job's number replaces the last JOB in LOG, and any argument of COMMAND that is just JOB.

# read_arguments THREADS GPUS NODES JOB=1:N LOG COMMAND...
# shellcheck disable=SC2034  # the runners use them
read_arguments() {
  if (($# < 6)) || [[ ! $4 =~ ^JOB=1:([1-9][0-9]*)$ ]]; then
    echo "usage: $0 THREADS GPUS NODES JOB=1:N LOG COMMAND..." >&2
    exit 2
  fi
  threads=$1 gpus=$2 nodes=$3 jobs=${BASH_REMATCH[1]} log_pattern=$5 command=("${@:6}")
  export OMP_NUM_THREADS=$threads MKL_NUM_THREADS=$threads
  mkdir -p -- "$(dirname -- "$log_pattern")"
}

log_of() {
  if [[ ${log_pattern##*/} == *JOB* ]]; then
    echo "${log_pattern%JOB*}$1${log_pattern##*JOB}"
  else
    echo "$log_pattern"
  fi
}

# Slurm's lines about a kill. Their prefix differs between its versions, so their words are matched.
out_of_memory='Detected [0-9]+ oom[-_]kill event|[Ee]xceeded (job|step) memory limit|task.*: Out Of Memory'
# shellcheck disable=SC2034  # run_slurm.sh uses it
killed_by_slurm="\*\*\* (JOB|STEP) .*(CANCELLED|FAILED)|$out_of_memory"

# The head of the last Python exception, with its second line if the first only announces that.
last_exception() {
  awk '/^Traceback / { open = 1; next }
    announced { cause = cause " " $0; announced = 0 }
    open && /^[^ ]/ { cause = $0; open = 0; announced = /:$/ }
    END { gsub(/[ \t]+/, " ", cause); print cause }' "$1" | grep -a .
}

# Our own message; else the first exception among torchrun's processes; else a lack of memory
# under srun; else an exception; else the last words.
cause_in() {
  grep -a -m 1 '^asvadv: error' "$1" ||
    grep -a -m 1 -E '^\[rank[0-9]+\]: [[:alnum:]_.]*(Error|Exception)(:|$)' "$1" ||
    grep -a -m 1 -E "$out_of_memory" "$1" ||
    last_exception "$1" ||
    grep -a '[[:alpha:]]' "$1" | tail -n 1
}

# run_job NUMBER: standard output goes to the log too. A failure prints its cause, and names the log.
run_job() {
  local log word cause status=0 words=()
  log=$(log_of "$1")
  for word in "${command[@]}"; do
    if [[ $word == JOB ]]; then words+=("$1"); else words+=("$word"); fi
  done
  printf '#%s\n# Started %s on %s\n' "$(printf ' %q' "${words[@]}")" "$(date)" "$HOSTNAME" >>"$log"
  # Errors join the log afterwards: written at once, they could overtake tee and not come last.
  "${words[@]}" 3>&2 2>"$log.err" | tee -a "$log" || status=$?
  if ((status > 128)); then
    echo "asvadv: error: stopped by signal $((status - 128)) (log: $log)" >&2
  elif ((status)); then
    cause=$(cause_in "$log.err") || true
    echo "${cause:-asvadv: error: the job failed with status $status} (log: $log)" >&2
  fi
  cat -- "$log.err" >>"$log"
  rm -- "$log.err"
  echo "# Ended $(date) with status $status" >>"$log"
  return "$status"
}
