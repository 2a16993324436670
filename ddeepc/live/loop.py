"""The live loop: read, decide, write and record, once a period, through every outage."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from ddeepc.control.controller import Controller
from ddeepc.errors import DeePCError
from ddeepc.live.candidate import Candidate, require_match, require_trusted
from ddeepc.live.checks import Tolerances
from ddeepc.live.mapping import DRIFT, ENABLE, HEARTBEAT, NodeMap
from ddeepc.live.record import Record, Sample
from ddeepc.live.state import Mode, State, Watch
from ddeepc.live.supervisor import Decision, Supervisor
from ddeepc.live.switching import Switching
from ddeepc.live.timing import Backoff, Clock, Timer, unless_stopped
from ddeepc.live.transports import Connection, ConnectionLost, LoginRefused, Transport
from ddeepc.live.writers import claim
from ddeepc.phrases import counted

COMMAND_LIFETIME = 3  # periods, after which a command is too old to be written


@dataclass
class Summary:
    """What happened in a run."""

    outcomes: Counter[str] = field(default_factory=Counter)
    """Samples by the first word of their status."""
    missed: int = 0
    """Periods lost to overruns."""
    outages: int = 0
    rows: int = 0
    record_failed: bool = False


@dataclass
class Loop:
    """A controller against a server.

    Parameters
    ----------
    controller, mapping, transport : the controller, its signals' nodes, and their server
    record : the CSV file to create
    on_sample : is given every sample
    on_event : is told of every event in plain words
    write : move the actuators; otherwise only advise
    max_age : the plant's seconds without a new value or timestamp that make a measurement stale
    stated : what replaces the defaults of the checks
    steps : stop after this many samples
    timer : the source of time
    probe_size : the share of its logged range by which test moves shift a set-point; 0 for none
    probe_on_drift : make test moves only while the plant differs from the model
    name : what events call the first controller
    """

    controller: Controller
    mapping: NodeMap
    transport: Transport
    record: Path
    on_sample: Callable[[Sample], None]
    on_event: Callable[[str], None]
    write: bool = False
    max_age: float = math.inf
    stated: Tolerances = field(default_factory=Tolerances)
    steps: int | None = None
    timer: Timer = field(default_factory=Timer)
    probe_size: float = 0.0
    probe_on_drift: bool = False
    name: str = "the controller"

    def __post_init__(self) -> None:
        first = self._candidate(self.controller, self.name)
        if not first.monitor and DRIFT in self.mapping.written:
            raise DeePCError(
                f"This {self.controller.method} file has no model to test the plant against. "
                f"Leave {DRIFT} out, or fit deep_rollout with this release."
            )
        self.supervisor = Supervisor(
            first, self.mapping, self.write, self.on_event, self.probe_on_drift
        )
        self._switching = Switching(self.controller.spec, self.mapping)
        self._watch = Watch(self.supervisor, self.mapping, self.write, self.on_event)
        self.interval = self.controller.period
        """This machine's seconds between samples."""
        self._offered: deque[Candidate] = deque(maxlen=1)

    @property
    def state(self) -> State:
        """Any thread may read it."""
        return self._watch.state

    def offer(self, controller: Controller, name: str) -> None:
        """Have `controller` take over at the next sample, or say why not. Any thread may call."""
        try:
            require_match(controller, self.controller)
            require_trusted(controller)
            self._offered.append(self._candidate(controller, name))
        except DeePCError as error:
            self._refuse(name, error)

    async def run(self, stop: asyncio.Event) -> Summary:
        """Run until `stop` or for `steps` samples. What is wrong at the start is an error."""
        self._stop, self._summary, self._tick = stop, Summary(), -1
        self._clock: Clock | None = None
        self._backoff, self._heartbeat = Backoff(), 0
        connection = await unless_stopped(self._connect(), stop)
        if connection is None:
            return self._summary
        with ExitStack() as held:
            try:
                if self.write:
                    held.enter_context(claim(connection.places, self.mapping))
                period = self.controller.period
                self._record = Record(self.record, self.mapping, period, self.on_event)
            except DeePCError:
                await connection.close()
                raise
            held.callback(self._record.close)
            held.callback(self._watch.without_samples, Mode.STOPPED)
            await self._outlast_outages(connection)
        self._summary.rows = self._record.rows
        self._summary.record_failed = self._record.incomplete
        return self._summary

    async def _outlast_outages(self, connection: Connection | None) -> None:
        while connection:
            since = self.timer.now()
            try:
                await self._take_samples(connection)
                break
            except ConnectionLost as error:
                self._backoff.connection_lasted(self.timer.now() - since)
                self._summary.outages += 1
                self._watch.without_samples(Mode.OFFLINE, str(error))
                self.on_event(f"Connection lost ({error}). Nothing is written until it is back.")
            finally:
                await connection.close()
            connection = await self._reconnect()

    def _candidate(self, controller: Controller, name: str) -> Candidate:
        return Candidate(controller, self.mapping, self.stated, self.probe_size, name)

    def _refuse(self, name: str, error: DeePCError) -> None:
        self.on_event(f"Refused {name}, so {self.supervisor.running.name} goes on. {error}")

    def _take_offer(self) -> list[str]:
        """Put the offered controller in charge, if there is one, and return a remark on that."""
        if not self._offered:
            return []
        candidate, before = self._offered.pop(), self.supervisor.running.name
        try:
            self.supervisor.replace(candidate)
        except DeePCError as error:
            self._refuse(candidate.name, error)
            return []
        self.on_event(f"Changed from {before} to {candidate.name}.")
        return [f"{candidate.name} took over"]

    async def _connect(self) -> Connection:
        connection = await self.transport.open(self.mapping, self.write, self.timer)
        try:
            self.supervisor.connected(self._switching.kinds(connection.kinds))
        except DeePCError:
            await connection.close()
            raise
        return connection

    async def _reconnect(self) -> Connection | None:
        reported = ""
        while True:
            await self.timer.pause(self._backoff.next_wait(), self._stop)
            if self._stop.is_set():
                return None
            try:
                return await unless_stopped(self._connect(), self._stop)
            except LoginRefused:
                raise
            except DeePCError as error:  # a server that is starting may lack its nodes for a while
                self._record.finish_row({})
                if str(error) != reported:
                    reported = str(error)
                    self.on_event(f"Still trying. {reported}")

    async def _take_samples(self, connection: Connection) -> None:
        """Take samples on one connection until it is time to stop."""
        period, speed = self.controller.period, connection.speed
        interval = self.interval = period / speed
        pace = f" (a simulator at {speed:g} times real time)" if speed != 1 else ""
        self.on_event(f"Connected to {self.transport.url}{pace}.")
        if self._clock is None or self._clock.interval != interval:
            # Sampling just after a fast simulator's step keeps jitter from skipping one.
            self._clock = Clock(interval, self.timer, self._tick + 1, None if speed == 1 else 0.25)
        expected = None
        while self._summary.outcomes.total() != self.steps:
            tick = await unless_stopped(self._clock.tick(self._stop), connection.lost)
            if tick is None and not self._stop.is_set():
                raise ConnectionLost("it closed or fell silent between samples")
            if tick is None:
                break
            if expected is not None and tick > expected:
                self._summary.missed += tick - expected
                skipped = counted(tick - expected, "period")
                self.on_event(f"Overrun: skipped {skipped} before {tick * period:g} s.")
            self._tick, expected = tick, tick + 1
            await self._sample(connection, self.timer.now() + COMMAND_LIFETIME * interval)
        # The last row needs a read-back too: give the actuators a moment to follow.
        await self.timer.pause(min(interval / 2, 0.5), asyncio.Event())
        with suppress(ConnectionLost):
            self._record.finish_row((await connection.read(self.max_age)).values)

    async def _sample(self, connection: Connection, expiry: float) -> None:
        at = datetime.now(UTC)
        try:
            reading = await connection.read(self.max_age)
        except ConnectionLost:
            assert self._clock
            self._clock.retry()
            raise
        change = self._take_offer()
        decision = self.supervisor.decide(self._tick, self._switching.averaged(self._tick, reading))
        decision = replace(decision, values=self._switching.recorded(decision.values))
        if (late := self.timer.now() > expiry) and decision.command and self.write:
            decision = Decision(decision.values, ["the command came too late to be written"])
        decision.remarks.extend(change)
        outcome, refused = "advised", {}
        command = decision.command if decision.write else {}
        # A switch that cannot be read may be off.
        active = self.write and abs(reading.values.get(ENABLE, 1)) > 0
        theirs = self.supervisor.running.controller.manual if active else self.mapping.inputs
        try:
            if (sent := self._switching.switched(command, theirs)) and not late:
                outcome = "unconfirmed"  # what the record says if the connection breaks now
                refused = await connection.write(sent)
                outcome = "refused" if refused else "written"
                self.supervisor.confirm({u: x for u, x in command.items() if u not in refused})
            if self.write and not (decision.held or refused):
                refused = await connection.write(self._own_signals(beat=decision.write))
        finally:
            self._report(at, decision, "held" if decision.held else outcome, refused)

    def _own_signals(self, beat: bool) -> dict[str, float]:
        own: dict[str, float] = {DRIFT: int(bool(self.supervisor.drift))}
        if beat:
            own[HEARTBEAT] = self._heartbeat = self._heartbeat ^ 1
        mapped = self.mapping.written[len(self.mapping.inputs) :]
        return {signal: own[signal] for signal in mapped if signal in own}

    def _report(
        self, at: datetime, decision: Decision, outcome: str, refused: dict[str, str]
    ) -> None:
        refusals = [f"{signal} refused the write ({why})" for signal, why in refused.items()]
        remarks = "; ".join(decision.remarks + refusals)
        status = f"{outcome}: {remarks}" if remarks else outcome
        sample = Sample(self._tick, at, decision.values, decision.command, status)
        self._summary.outcomes[outcome] += 1
        self._watch.take(sample, decision, refused)
        self._record.add(sample)
        self.on_sample(sample)
