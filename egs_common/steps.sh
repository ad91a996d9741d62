# shellcheck shell=bash disable=SC2154  # recipe.sh sets the options
# Handing a recipe's steps to the runner that cmd.sh chooses.

# A job's threads never follow from --nj: they change the last digits of a sum, and --nj must not.
settle_resources() {
  local cores
  if [[ $ngpu == auto ]]; then
    ngpu=0
    if [[ $backend == local ]] && has_gpu; then ngpu=1; fi
  fi
  if [[ $backend == local ]] && ((ngpu && num_nodes > 1)); then
    die "--num-nodes $num_nodes with GPUs needs the backend slurm in cmd.sh"
  fi
  if [[ $threads == auto ]]; then
    threads=${OMP_NUM_THREADS:-$((ngpu ? 4 : 1))}
    threads=${threads%%,*}
  fi
  if [[ $nj == auto && $backend == local ]]; then
    cores=$(env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
    nj=$((ngpu ? ngpu : cores / threads))
    ((ngpu)) || nj=$((nj < 1 ? 1 : nj > 4 ? 4 : nj))
  elif [[ $nj == auto ]]; then
    nj=8
  fi
}

has_gpu() {
  { command -v nvidia-smi || command -v rocm-smi; } >/dev/null &&
    "$ASVADV_PYTHON" -c 'import sys, torch; sys.exit(not torch.cuda.is_available())'
}

# step KEY [FLAG...]: runs the function that the YAML names under KEY.
step() {
  launch 1 "$@"
}

# step_for_each SYSTEMS KEY [FLAG...]: the same for each system, in up to --nj jobs.
step_for_each() {
  local names
  read -ra names <<<"${1//,/ }"
  launch "${#names[@]}" "$2" "--systems=$1" --each-system "${@:3}"
}

# Each of these goes before one of the two above.
on_cpu() { # the step has no use for a GPU
  local ngpu=0
  "$@"
}
in_parts() { # with more jobs than systems, the jobs share the data
  local manner=in_parts
  "$@"
}
distributed() { # with several GPUs or nodes, each model trains on them all
  local manner=distributed
  "$@"
}
manner=

# launch SYSTEM_COUNT KEY [FLAG...]
launch() {
  local jobs=$((nj < $1 ? nj : $1)) log=$exp_dir/log/$2.JOB.log gpu=$((ngpu > 0)) each=$((ngpu ? ngpu : 1))
  local call=("${step_command[@]}" "--gpus=$ngpu" "${@:2}" --job JOB) status=0
  local together=0 shared=0 runner=("${cmd[@]}")
  if ((gpu)) && [[ -n ${gpu_cmd:-} ]]; then runner=("${gpu_cmd[@]}"); fi
  [[ $manner != distributed ]] || together=$((each * num_nodes > 1))
  [[ $manner != in_parts ]] || shared=$((nj > $1))
  if ((together || shared)); then
    # Several processes will work in one folder, so one readies it first. 3 means all is done.
    "${step_command[@]}" "${@:2}" --open || status=$?
    ((status == 0)) || return $((status == 3 ? 0 : status))
  fi
  if ((together)); then
    [[ $backend != local ]] || jobs=1
    "${runner[@]}" "$threads" "$ngpu" "$num_nodes" "JOB=1:$jobs" "$log" \
      "$common_dir/run_torch.sh" "$each" "$num_nodes" "$exp_dir/log" "${call[@]}" --jobs "$jobs" --distributed
    return
  fi
  if ((shared)); then
    "${runner[@]}" "$threads" "$gpu" 1 "JOB=1:$nj" "$exp_dir/log/$2.part.JOB.log" "${call[@]}" --jobs "$nj" --parts
  fi
  "${runner[@]}" "$threads" "$gpu" 1 "JOB=1:$jobs" "$log" "${call[@]}" --jobs "$jobs"
}
