# shellcheck shell=bash
# Where the jobs run.

# local or slurm
backend=${ASVADV_BACKEND:-local}
# What your site's sbatch needs besides cores, GPUs and nodes, such as (--account=speech --time=2-0).
sbatch_options=()
# More of them, for steps without a GPU and with one, such as (--partition=gpu --mem=32G). These win.
sbatch_cpu_options=()
sbatch_gpu_options=()

# A runner is called much as Kaldi's run.pl is:
#   "${cmd[@]}" THREADS GPUS NODES JOB=1:N LOG COMMAND...
# Steps with a GPU go to gpu_cmd, if there is one.
# shellcheck disable=SC2034  # steps.sh uses them
case $backend in
  local) cmd=("$(dirname "${BASH_SOURCE[0]}")/run_local.sh") ;;
  slurm)
    cmd=("$(dirname "${BASH_SOURCE[0]}")/run_slurm.sh" ${sbatch_options[@]+"${sbatch_options[@]}"})
    gpu_cmd=("${cmd[@]}" ${sbatch_gpu_options[@]+"${sbatch_gpu_options[@]}"} --)
    cmd+=(${sbatch_cpu_options[@]+"${sbatch_cpu_options[@]}"} --)
    ;;
  *) die "the backend in cmd.sh must be local or slurm, not '$backend'" ;;
esac
