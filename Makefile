PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint imaptest bench compare

# ARGS passes options on: make run ARGS="--config my.yaml", make test ARGS="-k idle".
run: $(VENV)/has-hashpost
	@exec $(BIN)/hashpost $(ARGS) serve

# Much of a test is waiting, so four workers are needed to keep two cores busy.
test: $(VENV)/has-test
	$(BIN)/python -m pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# These three need programs or mail from outside; each says which when it starts.
imaptest: $(VENV)/has-test
	$(BIN)/python -m bench.imaptest $(ARGS)

bench: $(VENV)/has-test
	$(BIN)/python -m bench $(ARGS)

compare: $(VENV)/has-test
	$(BIN)/python -m bench.compare $(ARGS)

$(VENV)/has-hashpost: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 15) else \
		"Hashpost needs Python 3.11 to 3.14; name one, as in: make run PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	@touch $@

# Little of the tools' code ever runs, and Python compiles that when it does.
$(VENV)/has-%: $(VENV)/has-hashpost
	$(INSTALL) --no-compile --editable '.[$*]'
	@touch $@
