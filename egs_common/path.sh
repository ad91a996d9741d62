# shellcheck shell=bash
# Chooses the Python that runs the steps: $ASVADV_PYTHON, else the active
# environment if it has asvadv, else the fallback: what `make install` builds, or
# in a copied recipe the Python that copied it.
fallback_python=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/tools/venv/bin/python

# can_import MODULE...
can_import() {
  # From /, or a folder named asvadv in the working directory would pass for the package.
  (cd / && "$ASVADV_PYTHON" -c '
import importlib.util, sys
sys.exit(not all(map(importlib.util.find_spec, sys.argv[1:])))' "$@") 2>/dev/null
}

if [[ -z ${ASVADV_PYTHON:-} ]]; then
  for candidate in python3 python "$fallback_python"; do
    if ASVADV_PYTHON=$candidate can_import asvadv speechbrain; then
      ASVADV_PYTHON=$candidate
      break
    fi
  done
fi
if [[ -z ${ASVADV_PYTHON:-} ]]; then
  echo "asvadv: error: no Python here has asvadv; activate your environment, or in a clone run 'make install'" >&2
  return 1
fi
export ASVADV_PYTHON PYTHONUNBUFFERED=1 PYTHONUTF8=1

# SpeechBrain turns on TF32, whose rounding would reach the front end's matrix products on a GPU.
export SB_DISABLE_QUIRKS=${SB_DISABLE_QUIRKS:-allow_tf32}
