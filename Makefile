PYTHON ?= python3
BIN := .venv/bin
BUILT_FROM := pyproject.toml $(wildcard dist_medoid/_kernels/c/*)

.PHONY: demo test test-quick test-slow test-oldest test-gpu lint

demo: .venv/installed
	@$(BIN)/python train/demo.py
	@printf '\nNow a job that dies. All that it prints goes to runs/demo-crash.log, and these lines are ours:\n'
	@mkdir -p runs
	@! $(BIN)/dist-medoid run -- $(BIN)/torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 2 \
		train/demo_crash.py > runs/demo-crash.log 2>&1
	@grep '^dist-medoid:' runs/demo-crash.log

# By file, since a file's tests share their imports and their SLURM cluster, and in conftest's order.
# Passive, since an idle OpenMP thread would spin on a core that another worker needs.
SPREAD = OMP_WAIT_POLICY=passive $(BIN)/pytest --dist loadfile --no-loadscope-reorder
# One more than the two cores that CI has, since one worker mostly waits for SLURM.
WORKERS ?= 3

# Or every process that a test starts would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

test: .venv/installed-dev
	$(SPREAD) --numprocesses $(WORKERS)

# A part of each layer's tests, without those that start many ranks or SLURM.
QUICK_TESTS := rules reducers/test_gain.py reducers/test_centering.py kernels/test_distances.py \
	kernels/test_checksum.py adapters/test_attach.py adapters/test_chunked.py adapters/test_stock_scripts.py \
	reducers/test_state.py monitor/test_replicas.py app/test_incident_reader.py app/test_pretrained.py test_layout.py
test-quick: .venv/installed-dev
	$(SPREAD) --numprocesses 2 $(addprefix tests/,$(QUICK_TESTS))

test-slow: .venv/installed-dev
	$(SPREAD) --numprocesses $(WORKERS) -m slow

# The oldest stack that we support, in an environment of its own.
OLDEST_PYTHON ?= python3.10
OLDEST := .venv-oldest
test-oldest: BIN := $(OLDEST)/bin
test-oldest: $(OLDEST)/installed
	$(SPREAD) --numprocesses $(WORKERS)

# With the Python that is there, which it does not change. GPU_CHECK=--simulated rehearses it.
test-gpu:
	$(PYTHON) tests/device/gpu_check.py $(GPU_CHECK)

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

.venv/installed-dev: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install --editable '.[dev]'
	touch $@ .venv/installed

# DeepSpeed 0.16 imports torch while it is built. Before 0.16.4 it needs a GPU beside Triton.
$(OLDEST)/installed: $(BUILT_FROM)
	$(OLDEST_PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --upgrade pip setuptools wheel torch==2.7.1 torchvision==0.22.1
	$(OLDEST)/bin/pip install --no-build-isolation deepspeed==0.16.4
	$(OLDEST)/bin/pip install --editable '.[dev]'
	touch $@
