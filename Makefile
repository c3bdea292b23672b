PYTHON ?= python3
CORES ?= 2
VENV := .venv
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: all install test test-slurm lint

all: $(INSTALLED)
	$(BIN)/snakemake --cores $(CORES)
	@echo "Open results/index.html"

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/pytest -n $(CORES) --dist loadfile

test-slurm: $(INSTALLED)
	$(BIN)/pytest -m slurm tests/workflow/test_slurm.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/snakefmt --check Snakefile workflow/rules
	$(BIN)/snakemake --lint

$(INSTALLED): pyproject.toml envs/requirements.txt envs/requirements-dev.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "misspec needs Python 3.11+: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -r envs/requirements-dev.txt -e .
	touch $@
