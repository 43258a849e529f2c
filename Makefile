PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed
# Every worker holds torch, and some tests hold gigabytes. A thread that spins would hold up another worker.
# Packages are installed without bytecode, so the many processes of the tests must be free to cache it.
PYTEST := PYTHONDONTWRITEBYTECODE= OMP_WAIT_POLICY=PASSIVE OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test lint bench test-triton test-torch test-simulator

demo: $(READY)
	$(BIN)/mmvram demo

test: $(READY)
	$(PYTEST) $(ARGS)

bench: $(READY)
	$(BIN)/pytest bench $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs the kernels' compiled PTX in a simulator, in place of the interpreter. Without one, the tests skip.
TARGET ?= sm_90
test-simulator: $(READY)
	$(PYTEST) --simulate $(TARGET) -k interpreter $(or $(ARGS),-q tests/kernels/gpu/test_tile_paths.py)

# Tests with another release of Triton in front of the pinned one: make test-triton TRITON=3.6.0
test-triton: $(READY) .venv/triton-$(TRITON)
	PYTHONPATH=$(CURDIR)/.venv/triton-$(TRITON) $(BIN)/python -c "import triton; print('Triton', triton.__version__)"
	PYTHONPATH=$(CURDIR)/.venv/triton-$(TRITON) $(PYTEST) $(ARGS)

# The same for torch: make test-torch TORCH=2.11.0. It comes with the libraries and the Triton that it asks for.
test-torch: $(READY) .venv/torch-$(TORCH)
	PYTHONPATH=$(CURDIR)/.venv/torch-$(TORCH) $(BIN)/python -c "import torch; print('torch', torch.__version__)"
	PYTHONPATH=$(CURDIR)/.venv/torch-$(TORCH) $(PYTEST) $(ARGS)

.venv/torch-%: | $(READY)
	$(BIN)/pip install --quiet --no-compile --target $@ torch$(if $(filter newest,$*),,==$*)

.venv/triton-%: | $(READY)
	$(BIN)/pip install --quiet --no-compile --no-deps --target $@ triton$(if $(filter newest,$*),,==$*)

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Python 3.11 or later is needed: set PYTHON')"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --requirement requirements.txt --editable .
	touch $@
