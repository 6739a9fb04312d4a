# Each target installs what it needs into $(VENV). It takes make and Python 3.11 or newer.
# ARGS goes to the command, as in: make audit ARGS="--family ruin --count 50"

VENV ?= .venv
BIN := $(VENV)/bin
SUITABLE := import sys, ensurepip; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name -c '$(SUITABLE)' 2>/dev/null && echo $$name && break; done)

# The matrices are small and the work is spread over processes, so BLAS threads only contend.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1
export VECLIB_MAXIMUM_THREADS := 1

# An editable install has no bytecode, and under PYTHONDONTWRITEBYTECODE it never gets any.
COMPILE = $(BIN)/python -m compileall -q src

.PHONY: demo test test-slow lint docs bench audit test-oldest test-newest test-install clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-hjb
	$(BIN)/python examples/investment.py

test: $(VENV)/has-test
	@$(COMPILE)
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

test-slow:
	$(MAKE) test ARGS="-m slow $(ARGS)"

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict $(ARGS)

bench: $(VENV)/has-hjb $(VENV)/peers/installed
	@$(COMPILE)
	$(BIN)/python -m benchmarks --peers $(VENV)/peers/bin/python $(ARGS)

audit: $(VENV)/has-audit
	$(BIN)/python -m benchmarks.audit $(ARGS)

# The tests on the oldest, and on the newest, versions that pyproject.toml allows.
test-oldest test-newest: test-%: has-python
	$(PYTHON) -m venv --clear .venv-$*
	$(PYTHON) .ci/requirements.py $* > .venv-$*/requirements.txt
	.venv-$*/bin/python -m pip install --quiet -r .venv-$*/requirements.txt -e ".[test]"
	touch .venv-$*/has-hjb .venv-$*/has-test
	$(MAKE) test VENV=.venv-$*

# A wheel, and the last commit as a git URL, each installed afresh and run away from here.
test-install: has-python
	PYTHON=$(PYTHON) bash .ci/install

clean:
	rm -rf .venv .venv-* .*_cache dist out site

.PHONY: has-python
has-python:
	@$(or $(PYTHON),false) -c '$(SUITABLE)' 2>/dev/null || { \
		echo "Python 3.11 or newer is needed, with its venv module (on Debian: python3-venv)."; \
		echo "If you have one, name it: make PYTHON=/path/to/python"; exit 1; } >&2

$(BIN)/pip:
	@$(MAKE) --no-print-directory has-python
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-hjb: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	@touch $@ $(VENV)/has-hjb

# The peers are no dependencies: they get an environment of their own.
$(VENV)/peers/installed: benchmarks/peers/requirements.txt | $(BIN)/pip
	$(BIN)/python -m venv $(VENV)/peers
	$(VENV)/peers/bin/python -m pip install --quiet -r $<
	@touch $@
