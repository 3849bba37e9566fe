PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PEERS := .venv-peers
SERVICES := $(PYTHON) -m scripts.services

.PHONY: demo test test-lowest test-newest check docs install peers services services-stop

demo: install
	@$(BIN)/adaptor demo

# Three workers on two cores, since many tests wait for a server. Idle BLAS threads would only take from them.
test: install
	@$(BIN)/python -m compileall -q adaptor exemplars
	OPENBLAS_NUM_THREADS=1 $(SERVICES) run $(BIN)/pytest -n 3 --dist worksteal --durations 15 $(TESTS)

# The tests in tests/dependencies.txt, with the lowest versions that pyproject.toml allows. Those need Python 3.11.
# Then some of the client's tests, with the lowest kafka-python that its own distribution allows.
# Old versions use what their own dependencies have since deprecated, and users do not see those warnings.
test-lowest: export PYTEST_ADDOPTS += -W ignore::DeprecationWarning
test-lowest:
	$(call environment,.venv-lowest,lowest-direct)
	$(call test_dependencies,.venv-lowest)
	$(call uv_install,.venv-lowest) --resolution lowest-direct --target .venv-lowest/client ./clients/python
	PYTHONPATH=$(CURDIR)/.venv-lowest/client $(SERVICES) run .venv-lowest/bin/pytest -q tests/test_client.py \
		-k 'hang or sasl or flashes or fork or made_again'

# The same tests with the newest versions, on the Python that is given: make test-newest PYTHON=python3.15
test-newest:
	$(call environment,.venv-newest,highest)
	$(call test_dependencies,.venv-newest)

# uv, because pip cannot resolve to the lowest versions. -O0 saves time where a new Python has no wheel yet.
uv_install = CFLAGS=-O0 $(1)/bin/uv pip install --quiet --python $(1)
# uv compiles no bytecode, so Python must be allowed to keep its own.
test_dependencies = OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(SERVICES) run $(1)/bin/pytest -q -n 2 --dist worksteal \
	$$(sed 's/\#.*//' tests/dependencies.txt)

define environment
$(PYTHON) -m venv --clear $(1)
$(1)/bin/python -m pip install --quiet uv
$(call uv_install,$(1)) --resolution $(2) --editable '.[all]'
$(call uv_install,$(1)) httpx hypothesis jsonschema playwright pytest pytest-xdist
@scripts/system-libraries $(1)/bin/python
endef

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
