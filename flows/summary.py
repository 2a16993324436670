"""Print the last study's result table. It is no stage, and starts nothing."""

from ddeepc.study import show_results

if __name__ == "__main__":
    show_results()
