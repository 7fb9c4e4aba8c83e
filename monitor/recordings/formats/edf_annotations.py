"""The annotation signals of EDF+ and BDF+: when each record starts, and the markers."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import RecordingError
from monitor.core.text import decode
from monitor.recordings import limits
from monitor.recordings.formats.edf_samples import Layout
from monitor.recordings.recording import Marker, Segment, is_bad_span

AGAIN = "Copy or export it again."
# Wider than the specification: writers use their locale's comma, and print 0.00001 as 1e-05.
_NUMBER = rb"(?:\d{1,11}(?:[.,]\d*)?|[.,]\d+)(?:[eE]-\d{1,3})?"
_STAMP = re.compile(rb" *([+-]?%s) *(?:\x15 *\+?(%s)? *)?" % (_NUMBER, _NUMBER))
_ENTRY = re.compile(rb"[^\0]+")


class Timeline(NamedTuple):
    lead_s: float  # From the header's start time, in whole seconds, to the first sample.
    segments: list[Segment]
    markers: list[Marker]
    notes: list[str]


def read_ends(
    layout: Layout,
    signals: list[int],
    n_records: int,
    record_s: float,
    sample_s: float,
    with_gaps: bool,
) -> Timeline:
    """Give the first and last sample's times from the outer records alone."""
    first, last = _read_lists(layout, signals[:1], [0, n_records - 1])[0]
    if with_gaps and np.isnan(last - first):
        return read_timeline(layout, signals, n_records, record_s, sample_s, with_gaps)
    length_s = n_records * record_s
    if last - first + record_s > length_s + _tolerance_s(sample_s):
        length_s = last - first + record_s
    return Timeline(float(np.nan_to_num(first)), [Segment(0.0, length_s, 0.0)], [], [])


def read_timeline(
    layout: Layout,
    signals: list[int],
    n_records: int,
    record_s: float,
    sample_s: float,
    with_gaps: bool,
) -> Timeline:
    """Read every annotation. `record_s` is zero for a file that holds nothing else."""
    if not signals and not with_gaps:
        return Timeline(0.0, [Segment(0.0, n_records * record_s, 0.0)], [], [])
    stamps, annotations, unread = _read_lists(layout, signals, range(n_records))
    notes = [f"{unread} annotations cannot be read, and are left out"] * bool(unread)
    if not record_s:
        return Timeline(0.0, [Segment(0.0, 0.0, 0.0)], annotations, notes)
    stamped = np.flatnonzero(~np.isnan(stamps))
    if 0 < len(stamped) == stamped[-1] + 1 < n_records and _is_blank(layout, len(stamped)):
        notes.append(f"its last {n_records - len(stamped)} records were never written")
        stamps = stamps[: len(stamped)]
    lead_s, tolerance_s = float(np.nan_to_num(stamps[0])), _tolerance_s(sample_s)
    times, even = stamps - lead_s, np.arange(len(stamps), dtype=float) * record_s
    if not (np.diff(times) >= record_s - tolerance_s).all() or np.isnan(times[0]):
        if with_gaps:
            cause = "lack their times" if np.isnan(times).any() else "overlap or go back in time"
            raise RecordingError(f"{layout.path}: it has gaps, but records {cause}. {AGAIN}")
        notes.append("its records' times are faulty, so it is taken as continuous, as it states")
        times = even
    firsts = [0, *(np.flatnonzero(np.diff(times) > record_s + tolerance_s) + 1).tolist()]
    limits.check(layout.path, len(firsts), limits.MARKERS, "gaps")
    segments = []
    for first, stop in zip(firsts, [*firsts[1:], len(times)], strict=True):
        segments.append(Segment(first * record_s, (stop - first) * record_s, float(times[first])))
        # Stamps that are only rounded would add jitter. Those that drift are a second clock.
        steady = times[first] + even[: stop - first]
        if np.abs(times[first:stop] - steady).max() <= tolerance_s:
            times[first:stop] = steady
    markers = _stored(annotations, lead_s, times, record_s, tolerance_s)
    if len(markers) < len(annotations):
        notes.append(f"{len(annotations) - len(markers)} markers lie outside the recorded data")
    return Timeline(lead_s, segments, markers, notes)


def _tolerance_s(sample_s: float) -> float:
    return max(0.99 * sample_s, 1e-3)


def _is_blank(layout: Layout, record: int) -> bool:
    """Tell whether a record is space that the recorder set aside and did not fill."""
    offset = layout.header_bytes + record * layout.record_bytes
    return not np.fromfile(layout.path, np.uint8, layout.record_bytes, offset=offset).any()


def _read_lists(
    layout: Layout, signals: list[int], records: Iterable[int]
) -> tuple[NDArray[np.float64], list[Marker], int]:
    """Give each record's time or NaN, the annotations at their times, and a count of faults."""
    stamps, annotations, unread = [], [], 0
    spans = [layout.columns(signal) for signal in signals]
    with layout.path.open("rb", buffering=0) as file:
        for record in records:
            stamps.append(np.nan)
            for span in spans:
                file.seek(layout.header_bytes + record * layout.record_bytes + span.start)
                for entry in _ENTRY.finditer(file.read(span.stop - span.start)):
                    timing, *texts = entry[0].split(b"\x14", limits.MARKERS + 1)
                    if not texts or not (stamp := _STAMP.fullmatch(timing)):
                        unread += bool(entry[0].strip())
                        continue
                    if span is spans[0] and entry.start() == 0 and not texts[0]:
                        stamps[-1] = _seconds(stamp[1])
                    for before, text in zip([timing, *texts], texts, strict=False):
                        # Nihon Kohden leaves out the zero byte after a record's time.
                        if not before and text[:1] in b"+-" and (joined := _STAMP.fullmatch(text)):
                            stamp = joined
                        elif text:
                            label = decode(text).partition("@@")[0]  # A channel's name follows.
                            annotations.append(
                                Marker(label, _seconds(stamp[1]), _seconds(stamp[2]))
                            )
                    limits.check(layout.path, len(annotations), limits.MARKERS, "or more markers")
    return np.array(stamps), annotations, unread


def _seconds(text: bytes | None) -> float:
    return float(text.replace(b",", b".")) if text else 0.0


def _stored(
    annotations: list[Marker], lead_s: float, times: NDArray, record_s: float, tolerance_s: float
) -> list[Marker]:
    """Move annotations to their places in the stored samples; drop those that fall in a gap."""
    onsets = np.array([marker.at_s for marker in annotations]) - lead_s
    records = np.maximum(np.searchsorted(times, onsets + 1e-6, "right") - 1, 0)
    markers = []
    for marker, onset, record in zip(annotations, onsets.tolist(), records.tolist(), strict=True):
        within_s = onset - float(times[record])
        if within_s < -1e-6 and within_s + marker.duration_s > 0 and is_bad_span(marker):
            markers.append(marker._replace(at_s=0.0, duration_s=within_s + marker.duration_s))
        elif -1e-6 <= within_s < record_s + tolerance_s * (record < len(times) - 1):
            markers.append(marker._replace(at_s=record * record_s + within_s))
    return markers
