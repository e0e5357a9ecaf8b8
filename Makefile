PYTHON ?= python3
TORCH ?= auto
BIN := .venv/bin

.PHONY: book test readme weights

book: .venv/.ready
	$(BIN)/eegdr run --chapters all $(ARGS)

test: .venv/.ready
	$(BIN)/python tests/check.py

# The README's picture and numbers. DATA is the dementia cohort; see book/reference/measurements/methods.md.
readme: .venv/.ready
	$(BIN)/eegdr run --data "$(DATA)" --out .readme-study --force speed -p baseline_spectra 16
	$(BIN)/python benchmarks/readme.py .readme-study

# The networks that come with the package. Needed only after a change to their simulations.
weights: .venv/.ready
	$(BIN)/python benchmarks/weights.py

.venv/.ready: pyproject.toml constraints.txt
	$(PYTHON) install.py --torch $(TORCH)
	touch $@
