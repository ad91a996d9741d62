#!/usr/bin/env bash
# Builds tools/venv, with asvadv (editable) and what its tests need.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

python=${PYTHON:-python3}
if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))'; then
  echo "asvadv: error: Python 3.10 or newer is needed; try 'make install PYTHON=python3.11'" >&2
  exit 1
fi
[[ -x tools/venv/bin/pip ]] || "$python" -m venv tools/venv
tools/venv/bin/python -m pip install --no-compile --editable '.[test]'
# pip would compile on one core, and also the thousands of files that are hardly ever imported.
# Like pip, this passes over files that are not valid Python.
rare='site-packages/.*/tests/|/transformers/models/|/torch/testing/_internal/'
tools/venv/bin/python -W ignore -m compileall -qq -j 0 -x "$rare" tools/venv/lib asvadv || true
