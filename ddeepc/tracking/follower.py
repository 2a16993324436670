"""A live loop's link to the registry: new champions come in, and its figures go out.

MLflow runs in a process of its own (poller.py), which a thread here waits for. So a registry that
is slow, hung or gone never delays a sample.
"""

import base64
import json
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, Self

from ddeepc.control.controller import Controller
from ddeepc.control.storage import from_bytes
from ddeepc.errors import DeePCError, missing_extra

PAUSE = 2.0  # s between two looks at the registry


class Follower:
    """Watches the registry address `uri` while it is entered."""

    def __init__(self, uri: str, on_event: Callable[[str], None]) -> None:
        if not find_spec("mlflow"):
            raise missing_extra("mlflow")
        self._uri, self._on_event = uri, on_event
        self._model = uri.removeprefix("models:/").replace("@", "/").partition("/")[0]
        self._process: subprocess.Popen[str] | None = None
        self._stop, self._starting = threading.Event(), threading.Lock()
        self._known: str | None = None
        self._runs: dict[str, str] = {}
        self._latest: tuple[str, int, dict[str, float]] = "", 0, {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._starting:
            self._stop.set()
            self._end_process()

    def look(self) -> tuple[Controller, str] | None:
        """Return the controller at the address and its name, unless it is the one seen last."""
        answer = self._ask(uri=self._uri, known=self._known)
        if "file" not in answer:
            return None
        self._known = answer["version"]
        name = f"{self._model} version {self._known}"
        self._runs[name] = answer["run"]
        return Controller(from_bytes(base64.b64decode(answer["file"]), name)), name

    def start(self, offer: Callable[[Controller, str], None] | None) -> None:
        """From now on, log what `report` is given, and pass each new version to `offer`."""
        threading.Thread(target=self._follow, args=[offer], daemon=True).start()

    def report(self, name: str, step: int, figures: dict[str, float]) -> None:
        """Have `figures` logged to the run of the version `name`, if they are new."""
        self._latest = name, step, figures

    def _follow(self, offer: Callable[[Controller, str], None] | None) -> None:
        failing, logged = False, ("", dict[str, float]())
        while not self._stop.wait(PAUSE):
            name, step, figures = self._latest
            try:
                if offer and (found := self.look()):
                    offer(*found)
                if figures and (name, figures) != logged:
                    self._ask(run=self._runs[name], step=step, figures=figures)
                    logged = name, figures
            except (DeePCError, OSError) as error:
                if not (failing or self._stop.is_set()):
                    self._on_event(f"Cannot use {self._uri}, so the controller stays. {error}")
                failing = True
            else:
                if failing:
                    self._on_event("The registry answers again.")
                failing = False

    def _ask(self, **request: Any) -> dict[str, Any]:
        with self._starting:
            if not (self._process or self._stop.is_set()):
                self._process = subprocess.Popen(
                    [sys.executable, "-m", "ddeepc.tracking.poller"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    text=True,
                    start_new_session=True,  # Ctrl-C is for the loop, which then ends it
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            process = self._process
        try:
            assert process and process.stdin and process.stdout
            print(json.dumps(request), file=process.stdin, flush=True)
            answer: dict[str, Any] = json.loads(process.stdout.readline())
        except (AssertionError, OSError, ValueError):
            self._end_process()
            raise DeePCError(
                "The process that asks MLflow has ended. "
                "If that happens again, `python -m ddeepc.tracking.poller` shows why."
            ) from None
        if "error" in answer:
            raise DeePCError(answer["error"])
        return answer

    def _end_process(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            with suppress(OSError), process:  # which closes its pipes, and waits for it
                pass
