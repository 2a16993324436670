"""The live loop: read, step, write and record, once a period, through every outage."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from ddeepc.control.controller import Controller
from ddeepc.deploy.opcua.link import Link
from ddeepc.deploy.opcua.mapping import ENABLE, HEARTBEAT, NodeMap
from ddeepc.deploy.opcua.pilot import Pilot
from ddeepc.deploy.opcua.record import Record, Sample
from ddeepc.deploy.opcua.session import Address, ConnectionLost, LoginRefused
from ddeepc.deploy.opcua.timing import Clock, pause, unless_stopped
from ddeepc.errors import DeePCError

MAX_AGE = 3  # periods, after which a measurement is stale by default, and a command always
RETRY = 0.25, 5.0  # s between tries to reconnect: at first, and at most


@dataclass
class Tally:
    outcomes: Counter[str] = field(default_factory=Counter)
    """Samples by the first word of their status."""
    missed: int = 0
    """Periods lost to overruns."""
    outages: int = 0
    rows: int = 0
    record_failed: bool = False


@dataclass
class Loop:
    """`show` gets every sample, and `say` every event in plain words."""

    controller: Controller
    mapping: NodeMap
    address: Address
    record: Path
    show: Callable[[Sample], None]
    say: Callable[[str], None]
    write: bool = False
    max_age: float | None = None
    steps: int | None = None

    async def run(self, stop: asyncio.Event) -> Tally:
        """Run until `stop` or for `steps` samples. What is wrong at the start is an error."""
        self._stop, self._tally, self._tick = stop, Tally(), -1
        self._clock: Clock | None = None
        self._beat = 0
        connection = await unless_stopped(self._connect(), stop)
        if connection is None:
            return self._tally
        try:
            self._record = Record(self.record, self.mapping, self.controller.period, self.say)
        except DeePCError:
            await connection[0].close()
            raise
        try:
            while connection:
                link, pilot = connection
                try:
                    await self._follow(link, pilot)
                    break
                except ConnectionLost as error:
                    self._tally.outages += 1
                    self._record.finish_row({})
                    self.say(f"Connection lost ({error}). Nothing is written until it is back.")
                finally:
                    await link.close()
                connection = await self._reconnect()
        finally:
            self._record.close()
        self._tally.rows, self._tally.record_failed = self._record.rows, self._record.failed
        return self._tally

    async def _connect(self) -> tuple[Link, Pilot]:
        link = await Link.open(self.address, self.mapping, self.write)
        try:
            return link, Pilot(self.controller, self.mapping, link.kinds)
        except DeePCError:
            await link.close()
            raise

    async def _reconnect(self) -> tuple[Link, Pilot] | None:
        wait, told = RETRY[0], ""
        while True:
            await pause(wait, self._stop)
            if self._stop.is_set():
                return None
            try:
                return await unless_stopped(self._connect(), self._stop)
            except LoginRefused:
                raise
            except DeePCError as error:  # a server that is starting may lack its nodes for a while
                if str(error) != told:
                    told = str(error)
                    self.say(f"Still trying. {told}")
            wait = min(2 * wait, RETRY[1])

    async def _follow(self, link: Link, pilot: Pilot) -> None:
        """Take samples on one connection until it is time to stop."""
        period = self.controller.period
        max_age = self.max_age or MAX_AGE * period
        interval = period / link.speed
        pace = f" (a simulator at {link.speed:g} times real time)" if link.speed != 1 else ""
        self.say(f"Connected to {self.address.url}{pace}.")
        if self._clock is None or self._clock.interval != interval:
            # Sampling just after a hurried simulator's step keeps jitter from skipping one.
            self._clock = Clock(interval, self._tick + 1, None if link.speed == 1 else 0.25)
        expected = None
        while self._tally.outcomes.total() != self.steps:
            if (tick := await self._clock.tick(self._stop)) is None:
                break
            if expected is not None and tick > expected:
                self._tally.missed += tick - expected
                self.say(
                    f"Overrun: skipped {tick - expected} period(s) before {tick * period:g} s."
                )
            self._tick, expected = tick, tick + 1
            await self._sample(link, pilot, max_age, time.monotonic() + MAX_AGE * interval)
        # The last row needs a read-back too: give the actuators a moment to follow.
        await asyncio.sleep(min(interval / 2, 0.5))
        with suppress(ConnectionLost):
            self._record.finish_row((await link.read(max_age)).values)

    async def _sample(self, link: Link, pilot: Pilot, max_age: float, expiry: float) -> None:
        at = datetime.now(UTC)
        reading = await link.read(max_age)
        command: dict[str, float] = {}
        remarks = reading.faults
        if not remarks:
            command, remarks = pilot.command(self._tick, reading.values)
        if command and self.write and time.monotonic() > expiry:
            command, remarks = {}, ["the command came too late to be written"]
        outcome = "advised" if command else "held"
        try:
            if command and self.write:
                refusals = []
                if reading.values.get(ENABLE, True):
                    outcome = "unconfirmed"  # what the record says if the connection breaks now
                    refusals = await link.write(command)
                    outcome = "refused" if refusals else "written"
                else:
                    remarks.append(f"{ENABLE} is off")
                remarks += refusals or await self._heartbeat(link)
        finally:
            status = f"{outcome}: {'; '.join(remarks)}" if remarks else outcome
            sample = Sample(self._tick, at, reading.values, command, status)
            self._tally.outcomes[outcome] += 1
            self._record.add(sample)
            self.show(sample)

    async def _heartbeat(self, link: Link) -> list[str]:
        """Tell the plant that the loop is in working order; return the refusal, if any."""
        if HEARTBEAT not in self.mapping.nodes:
            return []
        self._beat ^= 1
        return await link.write({HEARTBEAT: self._beat})
