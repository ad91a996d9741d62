# shellcheck shell=bash
# Where the corpora are on this site. The small and paper presets use a path
# given here when there is no --data-root; with neither, stage 0 downloads
# the corpus, or says where to get it.

export ASVSPOOF2019=${ASVSPOOF2019:-}
export BTAS=${BTAS:-}
export LIBRISPEECH=${LIBRISPEECH:-}
export VOXCELEB1=${VOXCELEB1:-}
