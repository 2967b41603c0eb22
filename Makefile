PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-oldest lint bench

demo: $(VENV)/.has-base
	$(BIN)/jaxipw demo

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow" tests

# The few tests that take most of the time. Then the notebooks, one at a time, since kernels that
# start together can choose the same ports.
test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow tests
	$(BIN)/pytest -q --nbmake notebooks

# The same tests with every dependency at its lower bound.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^notebooks/p' pyproject.toml | grep -oE '[][a-z-]+>=[0-9.]+' \
		| sed 's/>=/==/' | xargs .venv-oldest/bin/python -m pip install --quiet --editable '.[test]'
	$(MAKE) test test-slow VENV=.venv-oldest

# The type checker needs the optional libraries too.
lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
