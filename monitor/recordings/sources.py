"""From the paths that a user gave to units of work: each file, with those that adjoin it.

A unit yields the blocks whose first pulse lies in its own file. It reads its neighbours only to
finish those blocks, and to learn where the last block before them ended. So units can be measured
in any order, and a new file changes only the units next to it.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from monitor.core.clock import is_ambiguous, to_utc
from monitor.core.errors import InputError
from monitor.core.settings.loading import digest
from monitor.core.settings.schedule import Blocks
from monitor.core.text import listing
from monitor.recordings.blocks import CARRIED_BLOCKS
from monitor.recordings.formats.readers import (
    dependencies,
    files_within,
    is_folder,
    main_file,
    open_recording,
    peek_recording,
    reading,
)
from monitor.recordings.joining import join, repeats
from monitor.recordings.recording import Part, Recording

_SWITCH_S = 10.0  # A recorder goes on in its next file within this time. A person takes longer.
_SAME_S = 1.0
_SUBJECT = re.compile(r"sub-([A-Za-z0-9+]+)_.*i?eeg\.")


@dataclass(frozen=True)
class Survey:
    """What a file's headers say, in plain JSON values."""

    files: Sequence[str]  # All that its result depends on, also those that are absent so far.
    start: str | None = None  # Without one, it joins no other file.
    length_s: float = 0.0
    layout: str = ""  # Names its format, channels and rates.


@dataclass(frozen=True)
class Source:
    """A unit of work."""

    path: Path
    paths: tuple[Path, ...]  # Itself and its neighbours, in the order of time.
    files: tuple[str, ...]
    zone: ZoneInfo
    within: Path | None = None  # A longer file that covers its time.

    def open(self) -> Recording:
        """Open it with its neighbours. One that cannot be read is left to its own unit."""
        recording = open_recording(self.path)
        with suppress(InputError), reading(recording.name):
            if self.within and repeats(recording, open_recording(self.within), self.zone):
                nothing = Part(recording.name, recording.fingerprint(), 0.0, 0.0)
                return replace(recording, parts=[nothing])
            place = self.paths.index(self.path)
            before = _opened(self.paths[:place][::-1])[::-1]
            if chain := [*before, *_opened(self.paths[place + 1 :])]:
                chain.insert(len(before), recording)
                return join(chain, len(before), self.zone)
        return recording


class _Span(NamedTuple):
    start_s: float
    end_s: float
    path: Path


def find_files(
    paths: Sequence[Path], unreadable: Callable[[OSError], None], patient: str | None = None
) -> dict[Path, bool]:
    """Give each file once, with whether the user named it. None is opened.

    Of BIDS data with several subjects, only the patient's own files are given.
    """
    named = {main_file(path) for path in paths}
    found: dict[Path, Path] = {}
    for path in paths:
        for file in files_within(path, unreadable) if is_folder(path) else [main_file(path)]:
            found.setdefault(file.resolve(), file)
    subjects = {f: match[1] for f in found.values() if (match := _SUBJECT.match(f.name))}
    labels = sorted(set(subjects.values()))
    if patient is None or len(labels) < 2:
        return {file: file in named for file in found.values()}
    own = re.sub(r"^sub-|[^a-z0-9+]", "", patient.casefold())
    if own not in map(str.casefold, labels):
        raise InputError(
            f"{listing(paths)}: these are recordings of several people "
            f"({listing(f'sub-{label}' for label in labels)}), and none is {patient!r}. Give one "
            "subject's folder, or that subject as --patient."
        )
    return {file: file in named for file, label in subjects.items() if label.casefold() == own}


def survey(path: Path) -> Survey:
    """Read a file's headers. A file that cannot be read joins nothing, and fails when opened."""
    files = tuple(map(str, dependencies(path)))
    try:
        recording = peek_recording(path)
    except InputError:
        return Survey(files)
    if not (recording and recording.start and recording.signals and recording.may_continue):
        return Survey(files)
    channels = [(signal.label, signal.unit, signal.sfreq) for signal in recording.signals]
    last = recording.segments[-1]
    layout = digest([recording.format, channels])
    return Survey(files, recording.start.isoformat(), last.time_s + last.duration_s, layout)


def sources(surveys: dict[Path, Survey], blocks: Blocks, zone: ZoneInfo) -> list[Source]:
    """Give a unit for each file, in the files' order."""
    by_layout: dict[str, list[_Span]] = {}
    for path, each in surveys.items():
        if each.start and not is_ambiguous(start := datetime.fromisoformat(each.start), zone):
            start_s = to_utc(start, zone).timestamp()
            span = _Span(start_s, start_s + each.length_s, path)
            by_layout.setdefault(each.layout, []).append(span)
    company: dict[Path, list[Path]] = {}
    within: dict[Path, Path] = {}
    back_s = CARRIED_BLOCKS * blocks.longest_s + 2 * blocks.pause_s
    for spans in by_layout.values():
        chains, twins = _chains(spans, within)
        for chain in chains:
            starts, ends = [span.start_s for span in chain], [span.end_s for span in chain]
            for place, span in enumerate(chain):
                first = bisect_right(ends, span.start_s - back_s)
                stop = bisect_left(starts, span.end_s + blocks.longest_s + blocks.pause_s)
                before, after = chain[first:place], chain[place + 1 : stop]
                for path in (span.path, *twins.get(span.path, ())):
                    company[path] = [*(s.path for s in before), path, *(s.path for s in after)]
    units = []
    for path in surveys:
        paths = tuple(company.get(path, [path]))
        read = (*paths, within[path]) if path in within else paths
        files = dict.fromkeys(file for each in read for file in surveys[each].files)
        units.append(Source(path, paths, tuple(files), zone, within.get(path)))
    return units


def _chains(
    spans: list[_Span], within: dict[Path, Path]
) -> tuple[list[list[_Span]], dict[Path, list[Path]]]:
    """Give the runs of files that adjoin, and each file's copies. Clips go into `within`."""
    chains: list[list[_Span]] = []
    twins: dict[Path, list[Path]] = {}
    for span in sorted(spans, key=lambda each: (each.start_s, -each.end_s, each.path)):
        last = chains[-1][-1] if chains else None
        if last is None or span.start_s > last.end_s + _SWITCH_S:
            chains.append([span])
        elif span.start_s - last.start_s < _SAME_S and abs(span.end_s - last.end_s) < _SAME_S:
            twins.setdefault(last.path, []).append(span.path)
        elif span.end_s <= last.end_s:
            within[span.path] = last.path
        else:
            chains[-1].append(span)
    return chains, twins


def _opened(paths: Sequence[Path]) -> list[Recording]:
    """Open files up to the first that fails."""
    recordings = []
    with suppress(InputError):
        for path in paths:
            recordings.append(open_recording(path))
    return recordings
