# shellcheck shell=bash
# The job runner. It is called as Kaldi's run.pl is, without resource options:
#   "${cmd[@]}" JOB=1:N LOG COMMAND...

# shellcheck disable=SC2034  # recipe.sh uses it
cmd=("$(dirname "${BASH_SOURCE[0]}")/run_local.sh")
