# .python-version names 3.14, because statsforecast and nutpie have no build for 3.15. All else runs on both.
PYTHON ?= python3
NEWEST_PYTHON ?= $(lastword $(PYTHON) $(sort $(wildcard $(HOME)/.pyenv/versions/3.1[5-9].*/bin/python)))
BIN := .venv/bin
# Each worker has a core to itself, so more BLAS threads would only wait for one another.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist loadgroup

.PHONY: app demo test test-slow test-versions test-interop docs lint style types benchmark figures examples weights pictures notebooks

app: .venv/product
	$(BIN)/jaxdiff app

demo: .venv/product
	$(BIN)/jaxdiff forecast facebook --horizon 24 --plot demo/facebook.png --out demo

test: .venv/dev
	$(PYTEST) -m "not slow"

test-slow: .venv/dev
	$(PYTEST) -m slow

test-versions: .venv-lowest/ready .venv-newest/ready
	.venv-lowest/bin/python -m pytest -q tests/test_smoke.py
	.venv-newest/bin/python -m pytest -q tests/test_smoke.py

test-interop: .venv-interop/ready
	.venv-interop/bin/python -m pytest -q tests/interop

docs: .venv/docs
	$(BIN)/python -m docs.tools.site
	$(BIN)/zensical build --strict --clean

lint: style types

style: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# Against the lowest versions. NumPy 2.6 declares so many overloads that mypy takes over ten minutes with it.
types: .venv-lowest/ready
	.venv-lowest/bin/mypy

benchmark: .venv/dev .venv-peers/ready
	$(BIN)/python -m benchmarks.speed

figures: .venv/dev .venv-peers/ready .venv-interop/ready
	.venv-interop/bin/python -m pip install --quiet prophet
	$(BIN)/python -m docs.tools.figures

examples: .venv/dev
	$(BIN)/python -m docs.tools.examples

weights: .venv/product
	$(BIN)/python -m training.train
	$(BIN)/python -m training.panels.train
	$(BIN)/python -m training.peaks

pictures: .venv/dev
	$(BIN)/python -m docs.tools.draw
	$(BIN)/python -m docs.tools.photograph

notebooks: .venv/dev
	$(BIN)/python notebooks/refresh.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# pip compiles on one core, so that is done apart. It only saves time, so a file that fails does not matter.
.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	-$(BIN)/python -W ignore -m compileall -qq -j 0 .venv/lib jaxdiff
	touch $@ .venv/product

.venv/docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[docs]"
	touch $@

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --no-compile --editable . --requirement .venv-lowest/pins.txt pytest hypothesis mypy
	touch $@

.venv-newest/ready: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --no-compile --upgrade --editable . pytest hypothesis
	touch $@

# statsforecast needs an older pandas than the other environments have.
.venv-interop/ready: pyproject.toml
	$(PYTHON) -m venv .venv-interop
	.venv-interop/bin/python -m pip install --quiet --no-compile --editable ".[sktime,nixtla]" pytest hypothesis
	touch $@

# innovate imports the last three without declaring them.
.venv-peers/ready:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet pymc-marketing nutpie innovate blackjax jaxopt diffrax
	touch $@
