PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
# Their slow tests mostly compute, so two run at once. The others start, kill and starve Ray, and run alone.
COMPUTING := tests/api/dashboard tests/api/http tests/kernels tests/manual tests/release tests/workers/kinds $(wildcard tests/test_*.py)

.PHONY: setup demo test test-slow lint docs reference bench

setup: .venv/ready  ## Make .venv and compile the kernels. After this, demo and test need no network.

demo: setup  ## Design an MR fingerprinting sequence, try it in a simulated scan, and write its Pulseq file.
	mkdir -p out
	$(BIN)/spinsmith example sequence-design > out/demo.yaml
	$(BIN)/spinsmith run out/demo.yaml --out out/demo
	$(BIN)/spinsmith export out/demo

test: setup  ## The quick tests.
	$(BIN)/pytest -q -m "not slow" -n 2 --dist loadfile

test-slow: .venv/dev  ## Faults, the browser, the referees and the examples. See docs/how-to/contribute.md.
	$(BIN)/pytest -q -m slow -n 2 --dist loadfile $(COMPUTING)
	$(BIN)/pytest -q -m slow $(addprefix --ignore=,$(COMPUTING))

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev  ## The manual as a site with search, in out/site. A warning or a broken link fails it.
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs out/site

reference: setup  ## The manual's pages that are made from the source.
	for script in scripts/*_reference.py; do $(BIN)/python $$script || exit; done

bench: .venv/peers  ## Every figure of docs/reference/performance.md. It takes three hours on two cores.
	$(BIN)/python benchmarks/run_all.py

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Spinsmith needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[test]'
	$(BIN)/python -m compileall -q api service workers kernels
	$(BIN)/python -m spinsmith_workers.pool.compiling
	touch $@

.venv/dev .venv/peers: .venv/ready
	$(INSTALL) --editable '.[$(@F)]'
	touch $@
