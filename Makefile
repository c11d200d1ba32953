PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
BATCH_TESTS = tests/filters/drivers/test_drivers.py tests/accelerate/test_devices.py tests/studies tests/tuning

.PHONY: demo test test-slow test-devices lint docs benchmark

demo: $(VENV)/.installed
	$(BIN)/jaxdse demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(VENV)/.installed-test $(VENV)/.installed-notebooks $(VENV)/.installed-benchmark
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-devices: $(VENV)/.installed-test
	for devices in 1 3 8; do \
		JAXDSE_TEST_DEVICES=$$devices $(BIN)/pytest -n 2 --dist loadfile $(BATCH_TESTS) || exit 1; \
	done

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python experiments/speed.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
