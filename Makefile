PYTHON ?= python3
# rimpy, one of the benchmarks' peers, needs Python 3.12.
BENCH_PYTHON ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.12.*/bin/python) python3.12)
VENV := .venv
BIN := $(VENV)/bin
PYTEST := pytest -q -n auto --maxprocesses 4 --dist loadgroup -rs
# Newer rpy2 needs symbols that R has only from 4.5.
RPY2 = $(shell Rscript -e 'cat(if (getRversion() < "4.5") "rpy2==3.5.17" else "rpy2")' 2>/dev/null)

.PHONY: demo test test-slow test-oldest lint docs engines record check-install
.PHONY: bench bench-against bench-sweep bench-scale

demo: $(VENV)/.core
	$(BIN)/fastew demo

test: $(VENV)/.test
	$(if $(RPY2),-$(BIN)/pip install -q "$(RPY2)")
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -q tests/kernels/test_kernels.py tests/columns/test_encoding.py
	$(BIN)/$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(if $(RPY2),-$(BIN)/pip install -q "$(RPY2)")
	$(BIN)/$(PYTEST) -m slow

test-oldest: $(BIN)/python
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install -q -e ".[test]" $$($(BIN)/python tests/support/oldest.py)
	CI= NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/kernels \
		.venv-oldest/bin/$(PYTEST)

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs $(VENV)/.lint
	$(BIN)/mkdocs build --strict --config-file .mkdocs.yml

# With these installed, `make test-slow` also runs on Dask and Spark. Spark needs Java.
engines: $(VENV)/.dask $(VENV)/.spark

record: $(VENV)/.core
	$(BIN)/pip install -q "$(RPY2)"
	$(BIN)/python -m r_bridge record --page docs/validation.md

bench: .venv-bench/.peers
	.venv-bench/bin/pytest -q benchmarks --benchmark-columns=median,iqr,rounds $(BENCH_OPTIONS)

bench-against: $(VENV)/.core
	$(BIN)/python benchmarks/against.py --ref="$(REF)" $(if $(SCALE),--scale $(SCALE)) $(JOBS)

bench-sweep: $(VENV)/.core
	$(BIN)/python benchmarks/sweep.py $(if $(PAIRS),--pairs $(PAIRS)) \
		$(if $(SIZES),--sizes $(SIZES)) $(OPTIONS)

bench-scale: $(VENV)/.core
	$(BIN)/python -u benchmarks/scale.py $(if $(RECORDS),--records $(RECORDS)) \
		$(if $(THREAD_RECORDS),--thread-records $(THREAD_RECORDS))

# A wheel and an install from git must each run the demo, away from the checkout.
check-install: $(BIN)/python
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/pip wheel -q --no-deps -w "$$scratch" .; \
	$(PYTHON) -m venv "$$scratch/venv"; cd "$$scratch"; \
	for source in "$$scratch"/*.whl "git+file://$(CURDIR)"; do \
		venv/bin/pip install -q "$$source"; \
		venv/bin/fastew demo; \
		venv/bin/python -m r_bridge check --recorded > checked.txt; tail -n 1 checked.txt; \
		venv/bin/pip uninstall -q -y fastew; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@

# rimpy 0.5.0 stops with an illegal instruction on some processors, and 0.3.1 does not.
.venv-bench/.peers: pyproject.toml benchmarks/requirements.txt
	$(BENCH_PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install -q -e "." -r benchmarks/requirements.txt $(RPY2)
	.venv-bench/bin/python -c "import rimpy" || .venv-bench/bin/pip install -q rimpy==0.3.1
	touch $@
