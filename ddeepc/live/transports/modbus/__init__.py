"""Modbus TCP, as a client and as a simulated plant. Most modules need the extra `modbus`."""

import logging

from ddeepc.errors import missing_extra


def require_pymodbus() -> None:
    """Name the install command if pymodbus is missing; else silence it, as we report its errors."""
    try:
        import pymodbus
    except ImportError:
        raise missing_extra("pymodbus", "modbus") from None
    logging.getLogger(pymodbus.__name__).setLevel(logging.CRITICAL + 1)
