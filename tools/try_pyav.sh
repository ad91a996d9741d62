#!/usr/bin/env bash
# Runs the decoding tests with the oldest PyAV and soundfile that pyproject.toml admits, and then
# with the newest. Each gets a temporary environment, without torch.
#
# Usage: tools/try_pyav.sh [OLD_PYTHON [NEW_PYTHON]]
# The interpreters may also be set as variables; they default to python3.10 and python3.13.
# With ASVADV_TEST_DATA set, the real GRID clips are decoded too.
set -euo pipefail

old_python=${1:-${OLD_PYTHON:-python3.10}}
new_python=${2:-${NEW_PYTHON:-python3.13}}
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
tests=$root/tests/data/decoding

for python in "$old_python" "$new_python"; do
  if ! "$python" -c '' 2>/dev/null; then
    echo "asvadv: error: cannot run '$python'; usage: $0 [OLD_PYTHON [NEW_PYTHON]]" >&2
    exit 1
  fi
done

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

oldest() {
  sed -n "s/^ *\"$1>=\([0-9.]*\).*/$1==\1/p" "$root/pyproject.toml"
}

# try NAME PYTHON REQUIREMENT...
try() {
  local python=$scratch/$1/bin/python
  "$2" -m venv "$scratch/$1" &&
    "$python" -m pip install --quiet --disable-pip-version-check --only-binary :all: \
      "${@:3}" numpy scipy pytest hypothesis &&
    "$python" -c 'import av, platform, soundfile as s
print(f"Python {platform.python_version()}, PyAV {av.__version__},",
      f"soundfile {s.__version__}, libsndfile {s.__libsndfile_version__}")' &&
    PYTHONPATH=$root "$python" -m pytest -q -p no:cacheprovider --confcutdir "$tests" "$tests"
}

status=0
try oldest "$old_python" "$(oldest av)" "$(oldest soundfile)" || status=1
try newest "$new_python" av soundfile || status=1
exit "$status"
