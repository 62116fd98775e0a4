PYTHON ?= python3
BIN := .venv/bin
# Arguments for `flowbed run`, `shell` or `ptf`, as in: make run ARGS="flood --switch embedded"
# `make lowest` passes them to pytest.
ARGS ?=
# Live tests spend much of their time waiting, so there are more test processes than cores.
WORKERS ?= $(shell echo $$(($$(getconf _NPROCESSORS_ONLN) + 2)))
INSTALL ?= $(BIN)/pip install --disable-pip-version-check --no-compile
SEEDS ?= 1000
BENCHMARKS ?= simulation speed growth sampling records tables rulesets verdicts predictive devices updates queueing wildcard denials ovs curves \
	setups tcp delays costs flood agreement ageing busy large soak

# Without bytecode, each process would first compile every library that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-plain test-compiled shell install native lint ptf faults bench p4 docs picture lock lowest
.NOTPARALLEL:

# Without ARGS, this is the tour of the five methods.
run: install
	$(BIN)/flowbed $(if $(strip $(ARGS)),run,demo) --out results/run $(ARGS)

test: test-plain test-compiled

# NumPy's idle threads would spin on cores that other tests need.
test-plain test-compiled: export OPENBLAS_NUM_THREADS = 1

# Tests the plain Python core while the core compiles. The compiler takes longer, so it has the
# higher priority. A failure to compile is an error only in CI.
test-plain: .venv/dev
	$(BIN)/python controlplane/native/build.py & \
	FLOWBED_PLAIN=1 nice $(BIN)/pytest -q -m policy; plain=$$?; \
	{ wait $$! || test -z "$$CI"; } && exit $$plain

# Tests are handed out one at a time, in the order that tests/conftest.py sets. Those with a bound
# on time run last, with the machine to themselves.
test-compiled: .venv/dev
	@sh requirements/system.sh test
	$(BIN)/pytest -q -n $(WORKERS) --dist load --maxschedchunk 1 --durations 15 -m "not timed"
	$(BIN)/pytest -q -m timed

shell: install
	@$(BIN)/flowbed shell $(ARGS)

install: .venv/run
	@sh requirements/system.sh run

# The core runs as plain Python until this has run, and again after an edit to the core's sources.
native: .venv/dev
	$(BIN)/python controlplane/native/build.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the pipeline's PTF cases.
ptf: install
	PYTHONPATH=. $(BIN)/flowbed ptf tests/ptf/cases $(ARGS)

faults: native
	$(BIN)/python -m tests.faults $(SEEDS)
	$(BIN)/python -m tests.faults wildcard $(SEEDS)

bench: native
	@missed=0; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || missed=1; done; exit $$missed

# The compiled extensions contain the pipeline, so they are compiled again too.
p4: .venv/run
	$(BIN)/python p4src/compile.py
	for file in $$(find examples tests -name '*.compiled'); do $(BIN)/flowbed compile $${file%.compiled}.p4 || exit; done

docs: .venv/run
	sed -i '/^## Every option/q' docs/scenarios.md
	{ echo; $(BIN)/python -m flowbed.scenario.reference; } >> docs/scenarios.md
	sed -i '/^<!-- `make docs` writes the rest/q' docs/results.md
	$(BIN)/python -c 'from flowbed.results.metrics import reference; print("\n" + reference())' >> docs/results.md

# Exports the README's picture of the live view from a real run.
picture: install
	$(BIN)/python docs/pictures/live.py

LOCK := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
lock:
	$(LOCK) pyproject.toml --all-extras -o requirements/dev.txt
	$(LOCK) pyproject.toml -c requirements/dev.txt -o requirements/run.txt
	$(LOCK) requirements/shell.in -o requirements/shell.txt

# Tests the lower bounds in pyproject.toml. The test tools have none, so they are added afterwards,
# at versions that leave the oldest dependencies in place.
LOWEST := .venv-lowest
lowest:
	uv venv --quiet --clear --python $(PYTHON) $(LOWEST)
	uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --no-header --no-annotate \
		pyproject.toml --extra dask --extra orbits --extra parquet -o $(LOWEST)/lowest.txt
	FLOWBED_PLAIN=1 uv pip install --quiet --python $(LOWEST) -c $(LOWEST)/lowest.txt -e ".[dev]"
	$(LOWEST)/bin/pytest -q -m "not live" $(ARGS)

.venv/run .venv/dev: .venv/%: requirements/%.txt pyproject.toml
	@PYTHON="$(PYTHON)" sh requirements/system.sh python $*
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	FLOWBED_PLAIN=1 $(INSTALL) --quiet --no-deps -r $< -e .
	@touch .venv/run $@
