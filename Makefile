PYTHON ?= python3
CORES ?= 2
SEED ?= 0
VENV := .venv
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
BIN := $(VENV)/bin
OLDEST := .cache/oldest
INSTALLED := $(VENV)/.installed

.PHONY: all install test test-long docs schema conformance edge-search test-slurm test-conda test-oldest lint

all: $(INSTALLED)
	@$(BIN)/misspec run --cores $(CORES)

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/pytest -n $(CORES) --dist loadfile

test-long: $(INSTALLED)
	$(BIN)/pytest -n $(CORES) -m long

# Sphinx runs the case studies, and pytest the examples of the other pages.
docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -j $(CORES) -d .cache/docs/doctrees docs site
	$(BIN)/pytest -n $(CORES) -m docs tests/test_docs.py

schema: $(INSTALLED)
	$(BIN)/python -c "from misspec.study.schema import schema_text; print(schema_text(), end='')" > config.schema.json

conformance: $(INSTALLED)
	MISSPEC_CONFORMANCE=all $(BIN)/pytest -n $(CORES) tests/intake/test_conformance.py

edge-search: $(INSTALLED)
	$(BIN)/python benchmarks/edge_search.py $(SEED)

test-slurm: $(INSTALLED)
	$(BIN)/pytest -m slurm tests/workflow/test_slurm.py

test-conda: $(INSTALLED)
	MISSPEC_CONDA_PREFIX=$(CURDIR)/.cache/conda $(BIN)/pytest -m conda tests/workflow/test_conda.py

# The tests again, with each direct dependency at the oldest version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	sed -n 's/^    "\([a-z-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet -r $(OLDEST)/pins.txt build hatchling hypothesis pytest-xdist -e .
	PATH=$(CURDIR)/$(OLDEST)/bin:$$PATH pytest -n $(CORES) --dist loadfile -m 'not slurm and not conda and not docs'

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow/rules
	$(BIN)/snakemake --lint

$(INSTALLED): pyproject.toml envs/requirements.txt envs/requirements-dev.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "misspec needs Python 3.11+: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PIP_FLAGS) -r envs/requirements-dev.txt -e .
	@# pyGAM's tests pass on our SciPy, which is newer than it asks for.
	$(BIN)/pip install --quiet --no-deps pygam==0.12.0
	touch $@
