PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PEERS := .venv-peers
SERVICES := $(PYTHON) -m scripts.services

.PHONY: demo test check docs install peers services services-stop

demo: install
	@$(BIN)/adaptor demo

# Three workers on two cores, since many tests wait for a server. Idle BLAS threads would only take from them.
test: install
	@$(BIN)/python -m compileall -q adaptor exemplars
	OPENBLAS_NUM_THREADS=1 $(SERVICES) run $(BIN)/pytest -n 3 --dist worksteal --durations 15 $(TESTS)

services:
	@$(SERVICES) start

services-stop:
	@$(SERVICES) stop

check: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m scripts.reference

install: $(VENV)/installed
	@scripts/system-libraries $(BIN)/python

$(VENV)/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "adaptor needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[all,dev]'
	@touch $@

# The search benchmark's other tuners. They need torch, which is large, so they stay out of $(VENV) and of CI.
peers: $(PEERS)/installed

$(PEERS)/installed: benchmarks/search_peers_requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --requirement $<
	@touch $@
