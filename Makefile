PYTHON ?= python3
VENV ?= .venv
SLOW ?= slow
BIN := $(VENV)/bin
SOURCES := $(shell find models estimators workflow -type f -not -path '*/__pycache__/*' | sort)
# A strict editable install links each file, so a new or removed one needs a reinstall.
LINKED := build/linked-$(notdir $(VENV))-$(firstword $(shell echo $(SOURCES) | cksum))
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: install demo test test-slow lint bench evidence notebooks docs

install: $(LINKED)

$(VENV)/dependencies: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]' --config-settings editable_mode=strict
	touch $@

$(LINKED): $(VENV)/dependencies
	$(BIN)/python -m pip install --quiet --no-deps --editable . --config-settings editable_mode=strict
	rm -f build/linked-$(notdir $(VENV))-*
	touch $@

demo: install
	$(BIN)/composae demo

test: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m $(SLOW)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p composae

bench: install
	$(BIN)/python benchmarks/run.py $(ONLY)

evidence: install
	$(BIN)/python benchmarks/evidence.py $(ONLY)

notebooks: install
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

docs: install
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build
