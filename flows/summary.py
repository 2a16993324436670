"""Print the last study's result table. It is no stage, and starts nothing."""

import sys

from ddeepc.errors import DeePCError
from ddeepc.study.params import load_params
from ddeepc.study.results import load_results, print_summary

if __name__ == "__main__":
    try:
        print_summary(load_results(list(load_params().plants)))
    except DeePCError as error:
        print(f"ddeepc: {error}", file=sys.stderr)
        sys.exit(2)
