"""The example's heater: its log, its model, and the default controller in today's format."""

from functools import cache

import ddeepc
from tests import EXAMPLE
from tests.sharing import once

COLUMNS = ["Q1", "Q2"], ["T1", "T2"], "time"


@cache
def log():
    return ddeepc.read_log(EXAMPLE, *COLUMNS)


@once
def model():
    return ddeepc.identify(log())


@once
def controller():
    """The tutorial's controller, with its network."""
    return ddeepc.fit(log(), model=model(), u_limits=(0, 100))
