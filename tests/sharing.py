"""What pytest's workers work out once between them. It lasts for one run of the tests."""

import os
import pickle
from collections.abc import Callable
from functools import cache, wraps
from hashlib import sha256
from pathlib import Path

from filelock import FileLock

FOLDER = "DDEEPC_TESTS_SHARED"  # the variable that conftest.py sets


def shared(key, work: Callable):
    """Return `work()`, or what it gave when any worker last asked with this `key`."""
    if FOLDER not in os.environ:  # a benchmark borrows the tests' plants
        return work()
    path = Path(os.environ[FOLDER], sha256(pickle.dumps(key)).hexdigest())
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            path.write_bytes(pickle.dumps(work()))
        return pickle.loads(path.read_bytes())


def once(function):
    """Like `functools.cache`, for a result that can be pickled."""

    @cache
    @wraps(function)
    def wrapper(*arguments):
        name = function.__module__, function.__name__
        return shared((name, arguments), lambda: function(*arguments))

    return wrapper
