PYTHON ?= $(shell python3.11 --version >/dev/null 2>&1 && echo python3.11 || echo python3)
VENV := .venv
BIN := $(VENV)/bin
FOLDERS := api analysis cli discretize inputs models scenarios solvers
# A strict editable install links each file, so it is redone when the list of files changes.
FILES := $(shell find $(FOLDERS) -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)
INSTALLED := $(VENV)/installed-$(FILES)

# An editable install is not compiled, so with this set each process that a test starts would compile ruinopt again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-cyipopt lint wheel-test benchmarks clean

demo: $(INSTALLED)
	$(BIN)/ruinopt run first-treaty --out report.html

test: $(INSTALLED)
	$(BIN)/pytest -n auto --dist worksteal

# CI runs `test` on casadi's Ipopt, where only the contract tests take both sources. These lean on Ipopt most.
test-cyipopt: $(INSTALLED)
	RUINOPT_IPOPT=cyipopt $(BIN)/pytest -n auto --dist worksteal \
		tests/models/ruin/test_ruin_constraints.py tests/models/prevention tests/analysis/verify

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel-test:
	PYTHON=$(PYTHON) bash .ci/check_install

benchmarks: $(INSTALLED)
	$(BIN)/pip install --quiet "aggregate==0.30.1"
	for script in "ruin.py $(DATA)" "peers.py $(DATA)" "risk_bearing.py $(DATA)" prevention_and_premium.py \
		million_losses.py sweeps.py simulation.py "treaties.py --data $(DATA)" "horizon.py $(DATA)" \
		"renewal.py $(DATA)" "resampling.py $(DATA)" "dividends.py $(DATA)" "investment.py $(DATA)"; \
		do $(BIN)/python benchmarks/$$script || missed=1; done; \
		test -z "$$missed"

clean:
	rm -rf $(VENV) build dist *.egg-info

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]" --config-settings editable_mode=strict
	rm -f $(VENV)/installed-*
	touch $@
