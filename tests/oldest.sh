#!/usr/bin/env bash
# Runs the tests with each package at its floor in pyproject.toml. TORCH=2.14.1 takes that PyTorch.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -d .venv-oldest ] || .venv/bin/python -m venv .venv-oldest
grep -oP '"\K[\w.-]+(\[\w+\])?>=[\d.]+' pyproject.toml | tail -n +3 | sed -E 's/(\[\w+\])?>=/==/' |
    sed "${TORCH:+s/^torch==.*/torch==$TORCH/}" >.venv-oldest/floors.txt
.venv-oldest/bin/python -m pip install -q --no-compile -c .venv-oldest/floors.txt -e ".[dev]"
PATH=$PWD/.venv-oldest/bin:$PATH pytest -q -n 3 --dist loadfile --no-loadscope-reorder -m "not long" "$@"
