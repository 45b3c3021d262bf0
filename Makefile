PYTHON ?= python3
BIN := .venv/bin

LOWEST ?= .venv-lowest

.PHONY: demo test pytest lint lowest

demo: .venv/.installed
	$(BIN)/sartorch train experiment=atr

test: .venv/.installed
	$(MAKE) -j2 lint pytest

# Many tests start a Python of their own, which would compile the package again where it may not keep bytecode.
pytest: .venv/.installed
	$(BIN)/python -m compileall -q sartorch
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# Installs the lowest version that pyproject.toml allows of each dependency, and trains with them.
lowest:
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[a-z0-9-]+>=[0-9.]+' pyproject.toml | grep -v setuptools | sed 's/"//; s/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install -c $(LOWEST)/pins.txt -e '.[joblib,submitit,optuna,pretrained,land,ais]'
	$(LOWEST)/bin/sartorch train hydra.run.dir=$(LOWEST)/recognizer
	$(LOWEST)/bin/sartorch train experiment=best_mlp protocol.repeats=1 hydra.run.dir=$(LOWEST)/best_mlp
	$(LOWEST)/bin/sartorch train experiment=dense trainer.max_epochs=3 hydra.run.dir=$(LOWEST)/dense
	$(LOWEST)/bin/sartorch export $(LOWEST)/recognizer/model.safetensors -o $(LOWEST)/recognizer.pt

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e '.[dev]'
	touch $@
