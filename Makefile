# Each target sets up what it needs. Settings go on the command line: make test ROUTE=debian VENV=.venv-debian

# Where dolfinx comes from: auto, existing, conda, binary or debian. See docs/install.md.
ROUTE = auto
VENV = .venv
# The interpreter that is tried first, and that has your dolfinx if there is one.
PYTHON = python3
RANKS = 2

BIN = "$(VENV)/bin"
PYTEST = $(BIN)/python -m pytest
PARALLEL_PYTEST = $(PYTEST) -q -p no:cacheprovider -m "not serial and not slow"
SHARED_PYTEST = OMP_NUM_THREADS=1 $(PYTEST) -q --numprocesses auto --maxprocesses 4 --dist worksteal
# Those that an uneven partition bears on most. make test-slow runs the others on three ranks.
PARTITION_TESTS = $(foreach name,stiffness read_mesh form_model saving machines spectral simulate sparse,\
	$(wildcard tests/test_$(name).py tests/*/test_$(name).py))
# MPICH's waiting ranks spin, which starves the others where there are more ranks than cores.
YIELDING = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1
# A job that hangs fails after so many seconds.
MPIRUN = $(YIELDING) MPIEXEC_TIMEOUT=1500 $(BIN)/mpirun

.PHONY: setup demo test test-slow docs lint check-wheel
.NOTPARALLEL:

setup:
	@scripts/setup "$(VENV)" "$(ROUTE)" "$(PYTHON)"

demo: setup
	$(BIN)/mpirun -n $(RANKS) demos/test2_target.py

test: setup
	$(SHARED_PYTEST) -m "not slow"
	$(MPIRUN) -n 2 $(PARALLEL_PYTEST)
	$(MPIRUN) -n 3 $(PARALLEL_PYTEST) $(PARTITION_TESTS)

test-slow: setup
	$(SHARED_PYTEST) -m slow
	$(MPIRUN) -n 2 $(PYTEST) -q -p no:cacheprovider -m "slow and not serial"
	$(MPIRUN) -n 3 $(PARALLEL_PYTEST) $(addprefix --ignore=,$(PARTITION_TESTS))

docs: setup
	$(BIN)/python -m sphinx -q -W --keep-going docs build/site

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

check-wheel: setup
	scripts/check_wheel "$(VENV)"
