PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test test-oldest lint verify benchmark benchmark-national

demo: $(INSTALLED)
	$(BIN)/rrtdm simulate --cows 20000 --genotyped 2000 --markers 5000 --seed 1 demo
	$(BIN)/rrtdm run demo/evaluation.yaml
	$(BIN)/python scripts/demo.py demo

test: $(INSTALLED)
	$(BIN)/pytest -q -n auto

# With the lowest version of each library that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '[a-z0-9]+>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/>=/==/' > .venv-oldest/lowest.txt
	.venv-oldest/bin/pip install --quiet --disable-pip-version-check -c .venv-oldest/lowest.txt --editable '.[dev,mpi]' mpich
	.venv-oldest/bin/pytest -q -n auto

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

verify: $(INSTALLED)
	$(BIN)/python scripts/verify.py

benchmark: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/benchmark.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/benchmark_peers.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/benchmark_genomic.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/benchmark_release.py

benchmark-national: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/benchmark_national.py

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev,mpi]' mpich
	$(BIN)/python -m compileall -q rrtdm_cli
	touch $@
