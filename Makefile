PYTHON ?= python3
SOURCES := $(shell find api runtime numerics problems solvers diagrams blocks studies -type f -not -path '*/__pycache__/*')

.PHONY: demo test test-engine lint docs bench clean

demo: .venv-demo/installed
	.venv-demo/bin/safeflow demo

test: .venv/installed
	.venv/bin/pytest -n 2 --dist loadfile

# The engine reads bytecode, which changes with each Python: make test-engine PYTHON=python3.13
test-engine: .venv-engine/installed
	.venv-engine/bin/pytest -p no:cacheprovider tests/runtime tests/diagrams/engines tests/numerics/test_vectors.py

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: .venv/installed
	.venv/bin/python docs/build_site.py

bench: .venv-bench/installed
	.venv-bench/bin/python benchmarks/run.py $(WORKLOADS)

clean:
	rm -rf .venv .venv-demo .venv-bench .venv-engine build site *.egg-info

.venv-demo/installed: TARGET = .
.venv-engine/installed: TARGET = . pytest
.venv-bench/installed: TARGET = ".[bench]"
# mypy sees the folders under their installed names only in a strict editable install. That links file
# by file, so it is made again whenever the sources change.
.venv/installed: TARGET = -e ".[dev]" --config-settings editable_mode=strict

%/installed: pyproject.toml $(SOURCES)
	test -x $*/bin/pip || $(PYTHON) -m venv $*
	rm -rf build/lib
	$*/bin/pip install --quiet $(TARGET)
	touch $@
