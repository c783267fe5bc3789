PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test lint package tutorials docs minimums

demo: $(INSTALLED)
	$(BIN)/mixmod demo --out demo

test: $(INSTALLED)
	$(BIN)/pytest -n 2

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# Builds the wheel and the sdist, installs each outside the checkout, and runs mypy on the wheel.
package: $(INSTALLED)
	bash .ci/check-package

# Runs every notebook without changing it. Add ARGS=--write to refresh their outputs.
tutorials: $(INSTALLED)
	$(BIN)/python .ci/run_tutorials.py $(ARGS)

# The manual, the tutorials and the API reference as a site: open build/site/index.html.
docs: $(INSTALLED)
	$(BIN)/python .ci/build_docs.py

# Installs the oldest versions that pyproject.toml allows, and runs a quick part of the tests on them.
minimums: $(INSTALLED)
	$(BIN)/python .ci/check_minimums.py

$(INSTALLED): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@
