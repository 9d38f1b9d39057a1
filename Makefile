PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt

.PHONY: serve test test-lowest lint kernels benchmark

serve: $(VENV)/has-base
	$(BIN)/greenop serve $(ARGS)

# Two test processes, each on one thread. The files keep their order, or the longest would be last.
test: $(VENV)/has-test
	sh scripts/system-packages.sh
	$(MAKE) -j2 lint kernels
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# A server compiles its kernels as it starts. Otherwise both test processes would.
kernels: $(VENV)/has-test
	$(BIN)/python -c 'from benchmarks.server import Server; Server().__enter__().__exit__()'

# What greenop serve depends on, each at the lowest version that pyproject.toml allows.
LOWEST = .venv-lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml >$(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/lowest.txt -e '.[check]'
	NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/kernels $(LOWEST)/bin/python -m pytest \
		tests/service tests/product/test_files.py tests/product/test_tables.py \
		tests/core/test_cpu.py tests/core/test_kernel_cache.py tests/core/test_processes.py $(ARGS)

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m benchmarks.race $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/has-%: pyproject.toml constraints.txt | $(BIN)/python
	sh scripts/cpu-torch.sh $(BIN)/python
	$(INSTALL) -e '.[$*]'
	touch $@
