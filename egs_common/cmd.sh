# shellcheck shell=bash
# Where the jobs run.

# local or slurm
backend=${ASVADV_BACKEND:-local}
# What your site's sbatch needs besides cores, GPUs and nodes, such as (--partition=gpu --mem=16G --time=2-0).
sbatch_options=()

# A runner is called much as Kaldi's run.pl is:
#   "${cmd[@]}" THREADS GPUS NODES JOB=1:N LOG COMMAND...
# shellcheck disable=SC2034  # recipe.sh uses it
case $backend in
  local) cmd=("$(dirname "${BASH_SOURCE[0]}")/run_local.sh") ;;
  slurm) cmd=("$(dirname "${BASH_SOURCE[0]}")/run_slurm.sh" ${sbatch_options[@]+"${sbatch_options[@]}"} --) ;;
  *) die "the backend in cmd.sh must be local or slurm, not '$backend'" ;;
esac
