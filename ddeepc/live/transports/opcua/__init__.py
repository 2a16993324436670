"""OPC UA, as a client and as a simulated plant. Most modules need the extra `opcua`."""

import logging

from ddeepc.errors import missing_extra


def require_asyncua() -> None:
    """Name the install command if asyncua is missing; else silence it, as we report its errors."""
    try:
        import asyncua
    except ImportError:
        raise missing_extra("asyncua", "opcua") from None
    logging.getLogger(asyncua.__name__).setLevel(logging.CRITICAL + 1)
