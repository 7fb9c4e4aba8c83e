# Each target sets up what it needs in .venv. The README gives the plain commands.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark

demo: .venv/installed
	$(BIN)/excitability demo

test: .venv/installed-dev
	@# The tests start many processes, which would each compile the sources if Python may not cache them.
	$(BIN)/python -m compileall -q monitor benchmarks
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32 monitor
	$(BIN)/lint-imports

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.commands
	$(BIN)/python -m benchmarks.alerts
	$(BIN)/python -m benchmarks.dashboard
	$(BIN)/python -m benchmarks.imports
	$(BIN)/python -m benchmarks.backfill
	$(BIN)/python -m benchmarks.forecast_speed
	$(BIN)/python -m benchmarks.daemon
	$(BIN)/python -m benchmarks.tms
	$(BIN)/python -m benchmarks.phase
	$(BIN)/python -m benchmarks.trigger
	$(BIN)/python -m benchmarks.imaging
	$(BIN)/python -m benchmarks.care
	$(BIN)/python -m benchmarks.statistics
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.year
	$(BIN)/python -m benchmarks.soak
	$(BIN)/python -m benchmarks.forecasts

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
