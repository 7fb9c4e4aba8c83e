"""What every reader gives: signals, segments and markers, with samples read on demand."""

import hashlib
import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Stimulation
from monitor.core.clock import to_utc

_BAD = re.compile(r"\s*(comment ?/ ?)?bad([ _].*)?", re.IGNORECASE)
_BREAK = re.compile(r"boundary|(bad|edge) boundary|new segment/?", re.IGNORECASE)


@dataclass(frozen=True)
class Signal:
    """One channel, as the file describes it."""

    label: str
    unit: str
    sfreq: float
    kind: str | None = None  # "eeg", "contact", "trigger" or "other", where the format says.
    position: tuple[float, ...] | None = None  # In metres.
    bad: bool = False
    step: float = 0.0  # From one stored integer to the next, in its unit, where that is known.


class Segment(NamedTuple):
    """Samples with no gap between them."""

    at_s: float  # Where it starts in the stored samples, which skip the gaps.
    duration_s: float
    time_s: float  # When it starts, after the recording's start.


class Marker(NamedTuple):
    label: str
    at_s: float  # In the stored samples.
    duration_s: float = 0.0
    code: str | None = None  # A second name that it answers to.
    site: str | None = None  # Of stimulation, such as "LA1-LA2".
    dose: str | None = None


class Part(NamedTuple):
    """One file's share of the stored samples of a joined recording."""

    name: str
    fingerprint: str
    at_s: float
    stop_s: float


@dataclass(frozen=True)
class Recording:
    name: str  # For messages.
    format: str
    start: datetime | None  # Without an offset, it is local time.
    signals: Sequence[Signal]
    segments: Sequence[Segment]
    markers: Sequence[Marker]
    # Takes signals of one rate by number, and a span of samples; gives them in their own units.
    read: Callable[[Sequence[int], int, int], NDArray[np.floating]]
    wall_clock: bool = False  # Segments' times are differences of local time, not elapsed time.
    epoched: bool = False
    unit_is_fixed: bool = False  # The format has one unit, so odd amplitudes are no typing error.
    notes: Sequence[str] = ()
    stimulation: Stimulation | None = None
    # Takes signals, a first sample, a factor for each signal, and the float32 array to fill with
    # their product. For formats that can spare `read`'s copies.
    read_into: Callable[[Sequence[int], int, NDArray, NDArray[np.float32]], None] | None = None
    holds: str | None = None  # What a file without signals has in their place.
    is_one_block: bool = False  # The daemon wrote it, so no other file continues it.
    parts: Sequence[Part] = ()  # If it is joined from several files.
    own: int = 0  # The part that gives it its name and start, and whose blocks it yields.

    @classmethod
    def without_signals(cls, name: str, format_name: str, holds: str) -> "Recording":
        """Describe a file that can be read, but not measured."""
        nothing = array_reader(np.empty((0, 0)))
        return cls(name, format_name, None, [], [Segment(0.0, 0.0, 0.0)], [], nothing, holds=holds)

    @property
    def may_continue(self) -> bool:
        return not self.epoched and not self.is_one_block

    @property
    def stored_s(self) -> float:
        return sum(segment.duration_s for segment in self.segments)

    def fingerprint(self) -> str:
        """Name a recording by its start and first seconds, which outlast renaming and growth."""
        if self.parts:
            return self.parts[self.own].fingerprint
        digest = hashlib.sha256(str(self.start).encode())
        varies = False
        for index, signal in enumerate(self.signals[:8]):
            samples = self.read([index], 0, round(min(self.stored_s, 5) * signal.sfreq))
            digest.update(samples.tobytes())
            varies |= len(np.unique(samples)) > 2
        if not varies:  # Flat starts are all alike.
            digest.update(self.name.encode(errors="backslashreplace"))
        return digest.hexdigest()[:32]

    def elapsed(self, zone: ZoneInfo) -> list[float]:
        """Give the time that has truly passed at each segment, also over a change of the clocks."""
        start, times = self.start, [segment.time_s for segment in self.segments]
        if not self.wall_clock or start is None:
            return times
        origin, end_s = to_utc(start, zone), -np.inf
        for index, segment in enumerate(self.segments):
            moment = start + timedelta(seconds=segment.time_s)
            # Of a repeated hour, the first turn unless that has gone by.
            for fold in (0, 1):
                times[index] = (to_utc(moment.replace(fold=fold), zone) - origin).total_seconds()
                if times[index] >= end_s - 1:
                    break
            end_s = times[index] + segment.duration_s
        return times

    def segment_at(self, at_s: float) -> int | None:
        """Give the number of the segment that holds a place in the stored samples, if one does."""
        index = bisect_right(self.segments, at_s, key=lambda segment: segment.at_s) - 1
        inside = index >= 0 and at_s < self.segments[index].at_s + self.segments[index].duration_s
        return index if inside else None


class Format(NamedTuple):
    """How the files of one format are read. `formats.table` gives each its endings."""

    read: Callable[[Path], Recording]
    # Gives the start, length and channels cheaply. Without it, files are never joined.
    peek: Callable[[Path], Recording | None] | None = None
    beside: tuple[str, ...] = ()  # The endings of files that are read through this one.
    files: Callable[[Path], list[Path]] | None = None  # Gives further files that it reads.
    is_folder: bool = False
    is_generic: bool = False  # Many files with this ending are no recordings.


def without_triggers(signals: Sequence[Signal]) -> list[Signal]:
    """Keep trigger channels from giving markers, where the same events are known otherwise."""
    return [replace(s, kind="other") if s.kind == "trigger" else s for s in signals]


def is_bad_span(marker: Marker) -> bool:
    """Tell whether somebody marked a stretch as bad, in MNE or BrainVision Analyzer."""
    return bool(_BAD.fullmatch(marker.label))


def is_break(label: str) -> bool:
    """Tell whether a marker says that the samples before and after it do not adjoin."""
    return bool(_BREAK.fullmatch(label))


def known_start(start: datetime | None) -> datetime | None:
    """Give None for the dates that anonymisers and unset clocks write."""
    if start is None or not 1900 <= start.year < 2200:
        return None
    is_new_year = (start.month, start.day) == (1, 1)
    at_midnight = start.hour == start.minute == start.second == 0
    blank = start.year in (1900, 1970, 1985) or (start.year == 2000 and at_midnight)
    return None if is_new_year and blank else start


def whole_rate(sfreq: float) -> float:
    """Undo the rounding of a sampling interval: 1953.12 µs is 512 Hz."""
    return float(round(sfreq)) if abs(sfreq - round(sfreq)) < 1e-5 * sfreq else sfreq


def array_reader(data: NDArray) -> Callable[[Sequence[int], int, int], NDArray[np.floating]]:
    """Give `Recording.read` for samples in memory, of shape (signals, samples)."""
    return lambda signals, first, stop: data[list(signals), first:stop]
