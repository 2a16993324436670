"""National Instruments' TDMS files: every channel is a column."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ddeepc.errors import DeePCError, missing_extra
from ddeepc.signals.reading.clock import seconds_in
from ddeepc.signals.reading.formats.columnar import Columnar
from ddeepc.signals.reading.names import shortened
from ddeepc.signals.reading.sheet import Sheet

# What npTDMS lets through from a damaged file.
_DAMAGE = (ValueError, LookupError, TypeError, EOFError, struct.error, NotImplementedError)
_EPOCH, _SPACING = np.datetime64("1970-01-01", "us"), ("wf_increment", "wf_start_offset")


class _Timing(NamedTuple):
    origins: tuple[tuple[int, float], ...]
    """For each recording, its first value's index, and the time that index 0 would have had."""
    step: float
    length: int


@contextmanager
def open_tdms(path: Path, name: str) -> Iterator[Sheet]:
    """A waveform states its own times, which become further columns after the channels."""
    try:
        from nptdms import TdmsFile
    except ImportError as error:
        raise missing_extra("npTDMS", "tdms") from error

    def damaged(error: Exception) -> DeePCError:
        return DeePCError(f"{name} is not a whole TDMS file ({error}). Save it again.")

    def load(position: int, rows: int) -> Any:
        if position >= len(channels):
            origins, step, length = waveforms[position - len(channels)]
            (firsts, starts), index = np.transpose(origins), np.arange(min(rows, length))
            return (starts - earliest)[np.searchsorted(firsts[1:], index, "right")] + step * index
        try:
            return channels[position][:rows]
        except _DAMAGE as error:
            raise damaged(error) from error

    with path.open("rb") as stream:
        try:
            stated, file = _starts(stream), TdmsFile.open(stream)
            channels = [one for group in file.groups() for one in group.channels() if len(one)]
            every = (_timing(one, stated[one.path]) for one in channels)
            timings = {i: timing for i, timing in enumerate(every) if timing}
        except _DAMAGE as error:
            raise damaged(error) from error
        waveforms = list(dict.fromkeys(timings.values()))
        earliest = min((each.origins[0][1] for each in waveforms), default=0.0)
        header = shortened([(one.group_name, one.name) for one in channels], "/")
        header += [f"waveform time {number}" for number in range(1, len(waveforms) + 1)]
        sheet = Columnar(name, header, [*map(len, channels), *(n for *_, n in waveforms)], load)
        sheet.clocks = {i: len(channels) + waveforms.index(one) for i, one in timings.items()}
        yield sheet


def _starts(stream: IO[bytes]) -> dict[str, dict[int, Any]]:
    """Return, by channel, each start time that the file states, and the value that it is for.

    A recording that is appended states its own. npTDMS keeps only the last.
    """
    from nptdms.reader import TdmsReader

    starts: dict[str, dict[int, Any]] = defaultdict(dict)

    class Reader(TdmsReader):
        def _update_object_metadata(self, *arguments: Any) -> None:
            self.before = {path: x.num_values for path, x in self.object_metadata.items()}
            super()._update_object_metadata(*arguments)

        def _update_object_properties(self, stated: Any, *arguments: Any) -> None:
            for path, properties in (stated or {}).items():
                if (start := dict(properties).get("wf_start_time")) is not None:
                    starts[path][self.before.get(path, 0)] = start.as_datetime64("us")
            super()._update_object_properties(stated, *arguments)

    Reader(stream).read_metadata()
    stream.seek(0)
    return starts


def _timing(channel: Any, starts: dict[int, Any]) -> _Timing | None:
    properties = channel.properties
    if not float(properties.get("wf_increment", 0)) > 0:
        return None
    unit = seconds_in(str(properties.get("wf_xunit_string", "s")))
    step, offset = (unit * float(properties.get(key, 0)) for key in _SPACING)
    origins: list[tuple[int, float]] = []
    last = None
    for first, start in (starts or {0: _EPOCH}).items():
        seconds = float((start - _EPOCH) / np.timedelta64(1, "s")) + offset
        # Some writers state the same start again with each block, and others the block's own.
        if not origins or (start != last and abs(seconds - first * step - origins[-1][1]) > step):
            origins.append((first, seconds - first * step))
        last = start
    return _Timing(tuple(origins), step, len(channel))
