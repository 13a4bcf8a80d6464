# Each target does its own set-up, into .venv. Needs only make and Python 3.11 to 3.13.

# antspyx holds scipy to a version that has no wheel for Python 3.14.
SUPPORTED := import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11; do \
	$$name -c '$(SUPPORTED)' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable
PYTEST := $(BIN)/python -m pytest --numprocesses logical --maxprocesses 4 --dist loadgroup

.PHONY: demo install test lint docs pictures figures validate bench container-test slurm-test descriptor wheel lock clean

demo: .venv/.product  ## Simulate an animal, process it, and print where its report is
	$(BIN)/macaqueprep-tools demo build/demo

install: .venv/.product  ## Put both commands into .venv/bin

test pictures validate bench container-test slurm-test: export MACAQUEPREP_OFFLINE := 1
# The tests start hundreds of processes, and each would otherwise compile the source anew.
test validate: export PYTHONDONTWRITEBYTECODE :=

test: .venv/.checks  ## The quick tests
	$(PYTEST) $(ARGS)

lint: .venv/.checks  ## ruff, mypy and import-linter
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.checks  ## The manual as a site. A broken link fails it.
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

pictures: .venv/.checks  ## Draw the manual's pictures again. It needs Chromium.
	$(BIN)/python -m docs.draw_pictures $(ARGS)

figures: .venv/.checks  ## Rewrite the manual's tables from what the checks last measured here
	$(BIN)/python -m docs.write_figures

validate: .venv/.checks  ## Accuracy on real scans, and installs outside the checkout
	$(PYTEST) -m validation --no-loadscope-reorder $(ARGS)

bench: .venv/.checks  ## Speed beside other programs. Run nothing else meanwhile.
	$(BIN)/python -m benchmarks $(ARGS)

container-test: .venv/.checks  ## Build both images and run them. With no Docker or Podman, as root.
	$(BIN)/python -m pytest -m container tests/deployment $(ARGS)

slurm-test: .venv/.checks  ## Four animals through a one-node Slurm. As root, on Debian.
	$(BIN)/python -m pytest -m slurm tests/deployment $(ARGS)

descriptor: .venv/.product  ## Rewrite the Boutiques descriptor and the manual's table of flags
	$(BIN)/python -m macaqueprep.cli.boutiques > containers/boutiques.json
	$(BIN)/python -m macaqueprep.cli.flag_table docs/usage.md

wheel: .venv/.checks
	$(BIN)/python -m build --wheel

# One version of each package for every Python, so that a login node agrees with the image.
lock: .venv/.checks  ## Rewrite requirements.lock after a change to the dependencies
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--fork-strategy fewest --no-header --no-annotate --quiet --output-file requirements.lock

clean:
	rm -rf .venv build dist

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "Python 3.11, 3.12 or 3.13 is needed. Try: make PYTHON=/path/to/python"; exit 2; }
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 2; }

.venv/.product: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing macaqueprep into .venv; the first time takes a few minutes."
	$(INSTALL) .
	@touch $@

.venv/.checks: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing macaqueprep and its checks into .venv; the first time takes a few minutes."
	$(INSTALL) '.[dev]'
	@touch .venv/.product $@
