# shellcheck shell=bash
# Where the corpora are on this site. The small and paper presets use a path
# given here when there is no --data-root; with neither, they download.

export LIBRISPEECH=${LIBRISPEECH:-}
