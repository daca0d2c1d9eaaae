# `make demo` and `make test` each set up all that they need, in .venv.
# Add EXTRAS=fast for the faster FFT (ducc0, GPL), and PYTHON=python3.13 to choose the interpreter.
PYTHON ?= python3
EXTRAS ?=
BIN := .venv/bin
comma := ,
with = .venv/.with-$(1)$(if $(EXTRAS),$(comma)$(EXTRAS))

.PHONY: demo test test-more lint benchmarks

demo: $(call with,base)
	$(BIN)/daskrestore demo

test: $(call with,dev)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

# The slow tests, and those that start Slurm, MPI and an S3 server (see .ci/services).
test-more: $(call with,dev$(comma)oracles)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "slow and not service" $(ARGS)
	$(BIN)/pytest -n 2 --dist loadfile -m service $(ARGS)

lint: $(call with,dev)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# crowdsource's own requirements include TensorFlow, which its photometry does not use.
benchmarks: .venv/.with-fast,peers
	$(BIN)/python -m pip install --quiet --no-deps crowdsourcephoto
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "daskrestore needs Python 3.11 or newer. Name one with PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '$(subst [],,.[$(subst base,,$(subst base$(comma),,$*))])'
	@touch '$@'
