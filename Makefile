PYTHON ?= python3
VENV := tools/venv
BIN := $(VENV)/bin

SITE ?= build/site

.PHONY: install quickstart test lint docs

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml tools/install.sh
	PYTHON="$(PYTHON)" tools/install.sh
	touch $@

quickstart: install
	ASVADV_PYTHON="$$PWD/$(BIN)/python" recipes/LibriSpeech/run.sh --preset mini --systems "standard hat10" --ngpu 0

# A file's tests share a recipe's run, so they stay in one process.
# The tests start hundreds of processes, so the package is compiled first.
test: lint
	$(BIN)/python -m compileall -q asvadv
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder --durations 10

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/shellcheck -x .ci/run tools/*.sh egs_common/*.sh recipes/*/run.sh

docs: install
	$(BIN)/python -m sphinx --fail-on-warning --quiet --fresh-env --conf-dir docs . "$(SITE)"
	cp "$(SITE)/README.html" "$(SITE)/index.html"
	@echo "Manual: $(SITE)/index.html"
