# shellcheck shell=bash
# What every run.sh shares. Declare the recipe's own options, then: source recipe.sh "$@"

preset=mini      ## mini (synthetic, minutes), small (real data, an hour on 2 cores) or paper
data_root=       ## the corpus, or a part of it; without it, db.sh says where, or else see stage 0
exp_dir=         ## where everything is written (default: exp/PRESET beside run.sh)
download_dir=    ## where stage 0 downloads to (default: downloads beside run.sh)
stage=0          ## first stage to run
stop_stage=      ## last stage to run (default: the last)
nj=1             ## systems to work on at once, and workers that read audio
ngpu=auto        ## 0 for the CPU, 1 for a GPU; auto takes a GPU if there is one
hparams=         ## changes to the YAML, as in "--eps 0.004 --epochs 20"

common_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
recipe_script=${BASH_SOURCE[1]}
recipe_dir=$(cd "$(dirname "$recipe_script")" && pwd)
# shellcheck source=egs_common/parse_options.sh
source "$common_dir/parse_options.sh"

print_help() {
  sed -nE '2,/^[^#]/s/^# ?//p' "$recipe_script"
  printf '\nUsage: %s [--OPTION VALUE]...\n\nStages:\n' "$recipe_script"
  sed -nE 's/^if stage ([0-9]+) "([^"]*)".*/  \1  \2/p' "$recipe_script"
  printf '\nOptions:\n'
  print_options "$common_dir/recipe.sh" "$recipe_script"
}

for argument in "$@"; do
  if [[ $argument == --help || $argument == -h ]]; then
    print_help
    exit 0
  fi
done
parse_options "$common_dir/recipe.sh" "$recipe_script" -- "$@"

last_stage=$(sed -nE 's/^if stage ([0-9]+) .*/\1/p' "$recipe_script" | tail -n 1)
stop_stage=${stop_stage:-$last_stage}
[[ $stage =~ ^(0|[1-9][0-9]*)$ ]] || die "--stage must be a whole number, not '$stage'"
[[ $stop_stage =~ ^(0|[1-9][0-9]*)$ ]] || die "--stop-stage must be a whole number, not '$stop_stage'"
((stage <= stop_stage && stage <= last_stage)) || die "there is no stage from $stage to $stop_stage; see --help"
[[ $nj =~ ^[1-9][0-9]*$ ]] || die "--nj must be 1 or more, not '$nj'"
[[ -z $data_root || -d $data_root ]] || die "--data-root $data_root: no such directory"
[[ -f $recipe_dir/hparams/$preset.yaml && $preset != base ]] || die "there is no preset '$preset'; see --help"
case $ngpu in
  auto) device=auto ;;
  0) device=cpu ;;
  1) device=cuda ;;
  *) die "--ngpu must be 0, 1 or auto, not '$ngpu': the recipes use one GPU at most" ;;
esac
exp_dir=${exp_dir:-$recipe_dir/exp/$preset}
download_dir=${download_dir:-$recipe_dir/downloads}

# shellcheck source=egs_common/path.sh
source "$common_dir/path.sh"
# shellcheck source=egs_common/cmd.sh
source "$common_dir/cmd.sh"
# shellcheck source=egs_common/db.sh
source "$common_dir/db.sh"
# The YAML can then name modules that lie beside run.sh.
export PYTHONPATH=$recipe_dir${PYTHONPATH:+:$PYTHONPATH}

# stage NUMBER TITLE: true, with a heading, if the stage is to run.
stage() {
  (($1 >= stage && $1 <= stop_stage)) || return 1
  echo "== Stage $1: $2"
}

# begin SYSTEMS [DETECTORS]: takes the experiment directory, and checks the settings.
begin() {
  mkdir -p -- "$exp_dir"
  if command -v flock >/dev/null; then
    exec 9>"$exp_dir/.lock"
    # Any other status means a file system without locks.
    flock -n -E 75 9 || (($? != 75)) || die "another run is using $exp_dir"
  fi
  step_command=(
    "$ASVADV_PYTHON" "$common_dir/step.py" "--hparams-dir=$recipe_dir/hparams" "--preset=$preset"
    "--hparams=$hparams" "--exp-dir=$exp_dir" "--data-root=$data_root"
    "--download-dir=$download_dir" "--device=$device" "--workers=$nj" "--systems=$1"
  )
  "${step_command[@]}" "--systems=$*" check-settings
}

# step KEY [FLAG...]: runs the function that the YAML names under KEY.
step() {
  "${cmd[@]}" JOB=1:1 "$exp_dir/log/$1.JOB.log" "${step_command[@]}" "$@"
}

# link_experiment DIR NAME: makes another recipe's experiment directory known to the steps.
link_experiment() {
  ln -sfn -- "$(cd -- "$1" && pwd)" "$exp_dir/$2"
}

# finish STAGE: writes the report, if the run went as far as the first stage that has results.
finish() {
  ((stop_stage >= $1)) || return 0
  step report --always
  echo "Results: $exp_dir/results.json"
  echo "Report:  $exp_dir/report.html"
}

# step_for_each SYSTEMS KEY [FLAG...]: the same for each system, in up to --nj jobs.
step_for_each() {
  local names jobs
  read -ra names <<<"${1//,/ }"
  jobs=$((nj < ${#names[@]} ? nj : ${#names[@]}))
  "${cmd[@]}" "JOB=1:$jobs" "$exp_dir/log/$2.JOB.log" \
    "${step_command[@]}" "--systems=$1" --each-system --job JOB --jobs "$jobs" "${@:2}"
}
