# Each target makes its own virtual environment, with the versions in constraints.txt.
PYTHON ?= python3
PINS = constraints.txt

.PHONY: browser combinations docs figures studies test test-oldest lint reference clean

figures: .venv-figures/installed
	.venv-figures/bin/python -m paper.figures

studies: .venv-figures/installed
	.venv-figures/bin/python -m paper.studies

test: .venv-test/installed
	.venv-test/bin/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile

# The same tests with the oldest versions that pyproject.toml allows.
test-oldest: .venv-oldest/installed
	.venv-oldest/bin/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile

lint: .venv-test/installed
	.venv-test/bin/ruff check
	.venv-test/bin/ruff format --check
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

# Recomputes the stored reference values, without fcblock, in about half an hour.
reference: .venv-test/installed
	.venv-test/bin/python tests/reference/programs/transistor.py
	.venv-test/bin/python tests/reference/programs/neuron_cases.py

# The tables of docs/combinations.md, from fcblock/combinations.py.
combinations: .venv-test/installed
	.venv-test/bin/python -m tests.combinations.page

# Builds the manual as a site, with the examples run. Open build/docs/index.html.
docs: .venv-docs/installed
	.venv-docs/bin/sphinx-build --fail-on-warning --write-all --quiet docs build/docs

# Uses the explorer and the site in headless Chromium, and leaves pictures in build/screenshots.
browser: docs
	.venv-docs/bin/python -m pytest tests/browser/check_*.py

clean:
	rm -rf build .venv-docs .venv-figures .venv-oldest .venv-test

.venv-docs/installed: EXTRAS = [browser,docs,test]
.venv-figures/installed: EXTRAS = [studies]
.venv-oldest/installed: EXTRAS = [test]
.venv-oldest/installed: PINS = constraints-oldest.txt
.venv-test/installed: EXTRAS = [test,lint]
.venv-%/installed: pyproject.toml constraints.txt constraints-oldest.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --constraint $(PINS) --editable ".$(EXTRAS)"
	touch $@
