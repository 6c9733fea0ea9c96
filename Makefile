PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test lint verify benchmark benchmark-national

demo: $(INSTALLED)
	$(BIN)/rrtdm simulate --cows 20000 --seed 1 demo
	$(BIN)/rrtdm run demo/evaluation.yaml
	$(BIN)/python scripts/demo.py demo

test: $(INSTALLED)
	$(BIN)/pytest -q -n auto

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

verify: $(INSTALLED)
	$(BIN)/python scripts/verify.py

benchmark: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/benchmark.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/benchmark_peers.py

benchmark-national: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python scripts/benchmark_national.py

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev,mpi]' mpich
	touch $@
