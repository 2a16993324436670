PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)
# The install compiles nothing. Unless bytecode is kept, every stage compiles its libraries anew.
unexport PYTHONDONTWRITEBYTECODE

CORE = tests/identification/test_properties.py tests/design/test_closed_loops.py \
	tests/control/test_estimator.py tests/control/test_predictive.py tests/signals/test_signals.py

.PHONY: run check test test-all test-oldest test-windows lint bench bench-control

# The whole study. The table is printed last, and also when nothing was stale.
run: .venv/built
	@DDEEPC_TABLE=off .venv/bin/dvc repro
	@.venv/bin/python -m flows.summary

# Three workers keep two cores busy, since many tests wait for a server.
TEST = .venv/bin/pytest -q -n 3 --dist loadfile --no-loadscope-reorder

test: .venv/built
	$(TEST) -m "not long"

test-all: .venv/built
	$(TEST)

# With the oldest version of each package that pyproject.toml allows, apart from PyTorch.
test-oldest: .venv/built
	tests/oldest.sh

# Windows' Python under Wine. It needs Debian's wine, wine64 and MinGW, and micromamba.
test-windows: .venv/built
	tests/windows/under_wine.sh

# The core's properties and the lint, in under 90 seconds and with no servers.
check: lint
	.venv/bin/pytest -q -n 2 --dist loadfile $(CORE)

lint: .venv/built
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv/built .venv-bench/installed .venv-eastman/installed
	@.venv/bin/dvc repro -q train@reactor_separator train@conical_tank
	@OMP_NUM_THREADS=1 PYTHONPATH=.venv-eastman .venv/bin/python -m benchmarks.solvers .venv-bench/daqp/csrc
	@OMP_NUM_THREADS=1 .venv-bench/bin/python -Wignore -m benchmarks.nonlinear
	@OMP_NUM_THREADS=1 .venv/bin/python -m benchmarks.steps .venv-bench/bin/python

bench-control: .venv/built .venv-gym/installed .venv-eastman/installed
	@.venv/bin/python -m benchmarks.loops
	@PYTHONPATH=.venv-eastman .venv/bin/python -m benchmarks.eastman
	@.venv-gym/bin/python -Wignore -m benchmarks.gym_plants .venv/bin/python $(ARGS)

.venv/installed: pyproject.toml constraints.txt
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	@echo "Installing into .venv; the first time takes a few minutes."
	.venv/bin/python -m pip install -q --no-compile -c constraints.txt -e ".[dev]"
	@touch $@

.venv/built: .venv/installed setup.py $(wildcard ddeepc/*/c/*)
	.venv/bin/python setup.py -q build_ext --inplace
	@touch $@

# The peers have an environment of their own: one needs an older Clarabel than ours.
# DAQP is also built from its source, to be called from C.
.venv-bench/installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install -q -r $<
	.venv-bench/bin/python -m pip download -q --no-deps --no-binary daqp -d .venv-bench/daqp daqp==0.11.0
	tar -xzf .venv-bench/daqp/daqp-0.11.0.tar.gz -C .venv-bench/daqp --strip-components 1
	@touch $@

# Tennessee Eastman's simulator runs beside our package, and needs none of its own dependencies.
.venv-eastman/installed: benchmarks/eastman.txt | .venv/installed
	.venv/bin/python -m pip install -q --no-deps --upgrade --target .venv-eastman -r $<
	@touch $@

# target-gym brings JAX and CasADi, so it has an environment of its own too.
.venv-gym/installed: benchmarks/gym.txt
	$(PYTHON) -m venv .venv-gym
	.venv-gym/bin/python -m pip install -q --no-compile -r $<
	@touch $@
