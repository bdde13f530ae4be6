# Needs only Python 3.11 or later. SuiteSparse is used where it is found, and rslab where it has a wheel.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo frameworks test test-oldest lint docs wheel-check extras-check benchmark

demo: .venv/base
	$(BIN)/sparsefrechet run configs/demo.yaml --force

# With the short time-out, idle BLAS threads sleep, and leave the cores to the other worker.
test: .venv/test
	OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/python -m pytest -n 2 --dist worksteal -q

# Optional: without JAX and PyTorch, their tests are skipped.
frameworks: .venv/test
	$(BIN)/python -m pip install -q -e '.[jax,torch]' torch==2.13.0 numpyro

# Every dependency at its lower bound in pyproject.toml. Use Python 3.11: later ones lack wheels of some.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	$(PYTHON) .ci/oldest-pins >.venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install -q -c .venv-oldest/pins.txt -e '.[test]'
	.venv-oldest/bin/python -m pip install -q -c .venv-oldest/pins.txt scikit-sparse || echo "going on without CHOLMOD"
	.venv-oldest/bin/python -m pip install -q -c .venv-oldest/pins.txt rslab || echo "going on without rslab"
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest/numba" .venv-oldest/bin/python -m pytest -n 2 -q

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Fails on a broken link.
docs: .venv/docs
	$(BIN)/python -m sphinx -q -W -E -d build/doctrees docs site
	@echo "Open site/index.html"

wheel-check: .venv/lint
	PYTHON=$(BIN)/python bash .ci/check-install wheel

# Needs SuiteSparse.
extras-check:
	PYTHON=$(PYTHON) bash .ci/check-extras

benchmark: .venv/test
	$(BIN)/python -m benchmarks.run configs/benchmarks/targets.yaml configs/benchmarks/scaling.yaml

# scikit-sparse has no wheels: it builds only beside SuiteSparse.
.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -e .
	@$(BIN)/python -m pip install -q --only-binary rslab -e '.[rslab]' >.venv/rslab.log 2>&1 \
	  || echo "rslab has no wheel for this system (see .venv/rslab.log); going on without it"
	@if ls /usr/include/suitesparse/cholmod.h /usr/include/cholmod.h /usr/local/include/suitesparse/cholmod.h \
	    /opt/homebrew/include/suitesparse/cholmod.h $${CONDA_PREFIX:-/nonexistent}/include/suitesparse/cholmod.h \
	    2>/dev/null | grep -q .; then \
	  $(BIN)/python -m pip install -q -e '.[cholmod]' >.venv/cholmod.log 2>&1 \
	  || echo "scikit-sparse did not build (see .venv/cholmod.log); going on without CHOLMOD"; \
	else echo "SuiteSparse was not found; going on without CHOLMOD"; fi
	@touch $@

.venv/test .venv/lint .venv/docs: .venv/%: .venv/base
	$(BIN)/python -m pip install -q -e '.[$*]'
	@touch $@
