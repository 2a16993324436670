"""Asking the servers that run on this machine."""

import urllib.request
from contextlib import suppress

HOST = "127.0.0.1"
# Seconds for a server to start. A loaded machine is slow, but a dead process is noticed at once.
START_TIMEOUT = 300


def fetch(url: str, timeout: float = 10) -> bytes | None:
    """Return the body of the answer, or None if none comes within `timeout` seconds."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(url, timeout=timeout) as answer:
        return answer.read()
    return None
