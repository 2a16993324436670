"""Serving the page on loopback. Each request has a thread, so a stuck browser holds up nobody."""

import os
import re
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ddeepc.errors import DeePCError, missing_extra
from ddeepc.live.page.board import Board

HOST = "127.0.0.1"
_MOST_REQUESTS, _PATIENCE = 64, 10  # at once, and the seconds that each may stall
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
# Nothing may come from elsewhere. Plotly writes its styles inline.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:"


@contextmanager
def serving(board: Board, port: int) -> Iterator[str]:
    """Serve `board` on `port`, and yield the page's address. Port 0 takes any free one."""
    if not (plotly := find_spec("plotly")):
        raise missing_extra("plotly", "page")
    if not 0 <= port < 2**16:
        raise DeePCError(f"--page-port is {port}. Give one from 0 to 65535.")
    here, library = Path(__file__).parent, Path(str(plotly.origin)).parent / "package_data"
    paths = here / "index.html", here / "page.js", here / "page.css", library / "plotly.min.js"
    try:
        server = _Server(port, board, {f"/{path.name}": path.read_bytes() for path in paths})
    except OSError as error:
        raise DeePCError(
            f"Cannot serve the page on port {port} ({error.strerror}). "
            "Choose another with --page-port."
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.2], daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_address[1]}"
        finally:
            server.shutdown()


class _Server(ThreadingHTTPServer):
    request_queue_size = _MOST_REQUESTS
    allow_reuse_address = os.name != "nt"  # there it would let a second loop take the same port

    def __init__(self, port: int, board: Board, files: dict[str, bytes]) -> None:
        super().__init__((HOST, port), _Request)
        self.board, self.files = board, files
        self._open: set[Any] = set()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._open.add(request)
        return len(self._open) <= _MOST_REQUESTS

    def close_request(self, request: Any) -> None:
        self._open.discard(request)
        socket.socket.close(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that goes away is no news for the loop's terminal."""


class _Request(BaseHTTPRequestHandler):
    server: _Server
    timeout = _PATIENCE

    def do_GET(self) -> None:
        path = "/index.html" if self.path == "/" else self.path
        # Another name means a foreign site that has pointed its own at loopback.
        if self.headers.get("Host", "").partition(":")[0] not in (HOST, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN, f"Open the page as {HOST} or localhost")
        elif asked := re.fullmatch(r"/state(?:\?after=(-?[0-9]{1,18}))?", path):
            self._send(self.server.board.as_json(int(asked[1] or -1)).encode(), "application/json")
        elif path in self.server.files:
            self._send(self.server.files[path], _TYPES[Path(path).suffix])
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, content: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the loop's terminal."""
