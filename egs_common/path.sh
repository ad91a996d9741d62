# shellcheck shell=bash
# Chooses the Python that runs the steps: $ASVADV_PYTHON, else the active
# environment if it has asvadv, else the one that `make install` builds.

has_asvadv() {
  # From /, or a folder named asvadv in the working directory would pass for the package.
  (cd / && "$1" -c '
import importlib.util as u, sys
sys.exit(not (u.find_spec("asvadv") and u.find_spec("speechbrain")))') 2>/dev/null
}

if [[ -z ${ASVADV_PYTHON:-} ]]; then
  for candidate in python3 python "$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/tools/venv/bin/python"; do
    if has_asvadv "$candidate"; then
      ASVADV_PYTHON=$candidate
      break
    fi
  done
fi
if [[ -z ${ASVADV_PYTHON:-} ]]; then
  echo "asvadv: error: no Python here has asvadv; run 'make install', or activate your environment" >&2
  return 1
fi
export ASVADV_PYTHON PYTHONUNBUFFERED=1 PYTHONUTF8=1

# SpeechBrain turns on TF32, whose rounding would reach the front end's matrix products on a GPU.
export SB_DISABLE_QUIRKS=${SB_DISABLE_QUIRKS:-allow_tf32}

# glibc would hand large tensors back to the kernel after every attack step, and fault them in again.
export MALLOC_MMAP_THRESHOLD_=${MALLOC_MMAP_THRESHOLD_:-268435456}
export MALLOC_TRIM_THRESHOLD_=${MALLOC_TRIM_THRESHOLD_:-1073741824}
