PYTHON ?= python3
TORCH ?= auto
BIN := .venv/bin

.PHONY: book test findings weights

book: .venv/.ready
	$(BIN)/eegdr run --chapters all $(ARGS)

test: .venv/.ready
	$(BIN)/python tests/check.py

# The numbers and figures of the README and of book/findings.md, which says what DATA must hold.
findings: .venv/.ready
	$(BIN)/python benchmarks/findings.py "$(DATA)"

# The networks that come with the package. Needed only after a change to their simulations.
weights: .venv/.ready
	$(BIN)/python benchmarks/weights.py

.venv/.ready: pyproject.toml constraints.txt
	$(PYTHON) install.py --torch $(TORCH)
	touch $@
