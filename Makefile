PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH ?= 2.13.0
QUIET := --quiet --no-compile --disable-pip-version-check
PIP := $(BIN)/python -m pip install $(QUIET)
CODE := $(wildcard src tests scripts examples *.py)
# Many containers forbid bytecode files. Each process that a test starts would then compile torch afresh, for ten seconds.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install quick test test-lowest docs demo reproduce bench gpu-check soak

install: $(VENV)/.installed

# torch goes first, so that the build which pip finds for this machine is the one that stays.
$(VENV)/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) torch==$(TORCH)
	$(PIP) --constraint constraints.txt --editable '.[dev]'
	touch $@

# These tests register a fake accelerator, which must not meet a real one. `make gpu-check` runs those for CUDA.
test: install
	$(BIN)/ruff check $(CODE)
	$(BIN)/ruff format --check $(CODE)
	$(BIN)/mypy src
	$(BIN)/lint-imports
	CUDA_VISIBLE_DEVICES= $(BIN)/pytest -n 2 --dist worksteal

# About a minute: the formulas, the model, the files, and each feature and exact method once. Nothing is trained for long.
QUICK := $(addprefix tests/,test_checkpoint.py test_doubts.py test_numerics.py test_old_pickles.py test_summary.py) tests/formulas tests/model tests/io \
	tests/solvers/test_timetable.py $(addprefix tests/methods/,riccati ensemble test_table.py test_exact_scores.py) \
	$(addprefix tests/sampling/,test_forecast.py test_reversal.py) $(addprefix tests/project/,test_moved.py test_shipped.py)
quick: install
	$(BIN)/ruff check $(CODE)
	$(BIN)/ruff format --check $(CODE)
	CUDA_VISIBLE_DEVICES= $(BIN)/pytest -q -n 2 --dist worksteal $(QUICK) --ignore tests/io/test_netcdf.py

# The tests again, with each dependency at the lowest version that pyproject.toml admits. TESTS picks some of them.
LOWEST ?= .venv-lowest
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -m scripts.checks.lowest_versions > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install $(QUIET) torch==$(TORCH)
	$(LOWEST)/bin/python -m pip install $(QUIET) --constraint $(LOWEST)/constraints.txt --editable '.[dev]'
	touch $@

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest $(or $(TESTS),-n 2)

docs: install
	$(PIP) --constraint constraints.txt --editable '.[docs]'
	$(BIN)/sphinx-build --quiet docs build/docs
	@echo "Open build/docs/index.html"

demo: install
	$(BIN)/python train.py experiment=ou2d
	$(BIN)/python sample.py ckpt=checkpoints/ou2d.ckpt 'y_obs=[0.5,-0.5]'

# Hundreds of generated problems, each against an independent answer.
soak: install
	$(BIN)/python -m scripts.soak

reproduce: install
	$(BIN)/python -m scripts.paper.reproduce

# For someone who has a GPU. device=cpu and device=fake try the command itself.
# The CUDA tests run in a process of their own, in which the fake device is not registered.
gpu-check: install
	$(BIN)/pytest tests/test_devices.py
	$(BIN)/pytest $(shell find tests -name 'test_*_devices.py')
	$(BIN)/python -m scripts.checks.gpu device=$(or $(device),cuda) $(OPTIONS)

# particles pins an old NumPy, though it runs on the new one, so the extra names what it needs.
# DAPPER has an environment of its own.
bench: install
	$(PIP) --constraint constraints.txt --editable '.[bench]'
	$(PIP) --no-deps particles==0.4
	test -x $(VENV)/dapper/bin/python || $(PYTHON) -m venv $(VENV)/dapper
	$(VENV)/dapper/bin/python -m pip install --quiet dapper==1.7.1
	$(BIN)/python -m scripts.speed.bench device=$(or $(device),cpu)
