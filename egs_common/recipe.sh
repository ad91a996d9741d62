# shellcheck shell=bash
# What every run.sh shares. Declare the recipe's own options, then: source recipe.sh "$@"

preset=mini      ## mini (synthetic, minutes), small (real data, an hour on 2 cores), paper, or another file of hparams/
data_root=       ## the corpus, a part of it, a manifest or a data dir; without it, db.sh says where, or else see stage 0
audio_root=      ## the folder that a manifest's relative paths, or its $data_root, start from
allow_pipes=false ## true runs the shell commands in a manifest or in wav.scp
exp_dir=         ## where everything is written (default: exp/PRESET beside run.sh)
download_dir=    ## where stage 0 downloads to (default: downloads beside run.sh)
stage=0          ## first stage to run
stop_stage=      ## last stage to run (default: the last)
nj=auto          ## processes at once; auto is one a core, 4 at most, or one a GPU, or 8 on Slurm
threads=auto     ## CPU threads of a process; auto is OMP_NUM_THREADS, else 1, or 4 beside a GPU
ngpu=auto        ## GPUs of a node, 0 for the CPU; auto takes one if this machine has it, and none on Slurm
num_nodes=1      ## nodes that train one model together; without Slurm, CPU processes of this machine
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
[[ $nj =~ ^(auto|[1-9][0-9]*)$ ]] || die "--nj must be 1 or more, not '$nj'"
[[ $threads =~ ^(auto|[1-9][0-9]*)$ ]] || die "--threads must be 1 or more, not '$threads'"
[[ $ngpu =~ ^(auto|0|[1-9][0-9]*)$ ]] || die "--ngpu must be a whole number or auto, not '$ngpu'"
[[ $num_nodes =~ ^[1-9][0-9]*$ ]] || die "--num-nodes must be 1 or more, not '$num_nodes'"
[[ -z $data_root || -e $data_root ]] || die "--data-root $data_root: no such directory or manifest"
[[ $allow_pipes =~ ^(true|false)$ ]] || die "--allow-pipes must be true or false, not '$allow_pipes'"
[[ -f $recipe_dir/hparams/$preset.yaml && $preset != base ]] || die "there is no preset '$preset'; see --help"
exp_dir=${exp_dir:-$recipe_dir/exp/$preset}
download_dir=${download_dir:-$recipe_dir/downloads}

# shellcheck source=egs_common/path.sh
source "$common_dir/path.sh"
# shellcheck source=egs_common/cmd.sh
source "$common_dir/cmd.sh"
# shellcheck source=egs_common/db.sh
source "$common_dir/db.sh"
# shellcheck source=egs_common/steps.sh
source "$common_dir/steps.sh"
# The YAML can then name modules that lie beside run.sh.
export PYTHONPATH=$recipe_dir${PYTHONPATH:+:$PYTHONPATH}

# data_text KEY VALUE: hands an option's value, if it has one, to the step "data" as a setting.
data_text() {
  [[ -n $2 ]] || return 0
  local value=${2//\\/\\\\}
  value=${value//\"/\\\"}
  # In YAML's quotes, with no "--" left that --hparams would take for the next setting.
  hparams+=" --data.$1 \"${value//--/\\x2d\\x2d}\""
}

# data_path KEY PATH [OPTION]: the same for a file or folder, which must be there.
data_path() {
  [[ -n $2 ]] || return 0
  [[ -e $2 ]] || die "${3:---${1//_/-}} $2: no such file or directory"
  data_text "$1" "$(cd -- "$(dirname -- "$2")" && pwd)/$(basename -- "$2")"
}

# data_count KEY NUMBER OPTION: the same for a whole number above 0.
data_count() {
  [[ $2 =~ ^([1-9][0-9]*)?$ ]] || die "$3 must be 1 or more, not '$2'"
  hparams+=${2:+ --data.$1 $2}
}

data_path audio_root "$audio_root"
[[ $allow_pipes == false ]] || hparams+=" --data.allow_pipes true"

# stage NUMBER TITLE: true, with a heading, if the stage is to run.
stage() {
  (($1 >= stage && $1 <= stop_stage)) || return 1
  echo "== Stage $1: $2"
}

# begin SYSTEMS [DETECTORS]: takes the experiment directory, and checks the settings.
begin() {
  settle_resources
  mkdir -p -- "$exp_dir/log"
  # The first step locks this file, and the lock lasts as long as this script holds it open.
  exec 9>"$exp_dir/.lock"
  step_command=(
    "$ASVADV_PYTHON" "$common_dir/step.py" "--hparams-dir=$recipe_dir/hparams" "--preset=$preset"
    "--hparams=$hparams" "--exp-dir=$exp_dir" "--data-root=$data_root"
    "--download-dir=$download_dir" "--systems=$1"
  )
  "${step_command[@]}" "--systems=$*" --lock-fd 9 check-settings
  [[ $backend != slurm ]] || "$common_dir/run_slurm.sh" --check "$exp_dir/log"
}

# link_experiment DIR NAME: makes another recipe's experiment directory known to the steps.
link_experiment() {
  ln -sfn -- "$(cd -- "$1" && pwd)" "$exp_dir/$2"
}

# finish STAGE: writes the report, if the run went as far as the first stage that has results.
finish() {
  ((stop_stage >= $1)) || return 0
  on_cpu step report --always
  echo "Results: $exp_dir/results.json"
  echo "Report:  $exp_dir/report.html"
}
