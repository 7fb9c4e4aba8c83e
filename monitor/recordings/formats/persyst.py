"""Persyst.

MNE's reader is not used, because it drops the times of pauses, fails on anonymised files, and may
print the patient's birth date.
"""

from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from monitor.core.errors import NotARecordingError, RecordingError
from monitor.recordings import limits
from monitor.recordings.formats.multiplexed import sample_readers
from monitor.recordings.formats.sections import Sections, candidates, companion
from monitor.recordings.recording import Format, Marker, Recording, Segment, Signal, known_start
from monitor.recordings.tables.numbers import header_number

_TYPES = {"0": "<i2", "7": "<i4"}
_DATES = ("%Y.%m.%d", "%Y-%m-%d", "%m/%d/%Y", "%m/%d/%y", "%d-%m-%Y")
_DAY_S = 86_400
_SLIP_S = 0.1  # A sample time that is off by less only corrects the clock.


def persyst_files(path: Path) -> list[Path]:
    name = Sections(path).table("fileinfo").get("file")
    return [*candidates(path, name)] if name else []


def read_persyst(path: Path) -> Recording:
    """Read the layout; samples are read later, as they are needed."""
    layout = Sections(path)
    info = layout.table("fileinfo")
    if "file" not in info:
        raise NotARecordingError(f"{path}: not a Persyst layout, as it names no data file.")
    if (kind := info.get("filetype", "Interleaved")).casefold() != "interleaved":
        raise NotARecordingError(
            f"{path}: it only describes a file of type {kind}. Give that file."
        )
    try:
        count, sfreq = int(info["waveformcount"]), header_number(info["samplingrate"])
        gain, dtype = header_number(info["calibration"]), np.dtype(_TYPES[info["datatype"]])
        offset = int(info.get("headerlength", 0))
        if count < 1 or sfreq < 1 or offset < 0:
            raise ValueError(f"{count} channels at {sfreq:g} Hz from byte {offset}")
        names = {int(number): name for name, number in layout.pairs("channelmap")}
        stamps = sorted((int(at), header_number(time)) for at, time in layout.pairs("sampletimes"))
        comments = [line.split(",", 4) for line in layout.lines("comments")]
        markers = [
            Marker(row[4], header_number(row[0]), header_number(row[1]))
            for row in comments
            if row[4:]
        ]
    except (KeyError, ValueError) as error:
        raise RecordingError(
            f"{path}: the Persyst layout is incomplete ({error}). Copy or export it again."
        ) from None
    limits.check(path, count, limits.CHANNELS, "channels")
    data = companion(path, info["file"])
    n_samples = (data.stat().st_size - offset) // (count * dtype.itemsize)
    if n_samples < 1:
        raise RecordingError(f"{path}: {data.name} is empty or cut short. Copy it again.")
    read, read_into = sample_readers(
        lambda: np.memmap(data, dtype, "r", offset, (count, n_samples), "F"), np.full(count, gain)
    )
    start = _start(layout.table("patient"))
    # The first sample's time of day has the fraction of a second that TestTime lacks.
    if start and stamps and stamps[0][0] == 0:
        late_s = stamps[0][1] - (start - start.replace(hour=0, minute=0, second=0)).total_seconds()
        start += timedelta(seconds=late_s if abs(late_s) < 1 else 0)
    return Recording(
        str(path),
        "Persyst",
        start,
        [Signal(names.get(i, str(i)), "µV", sfreq, step=abs(gain)) for i in range(1, count + 1)],
        _segments(stamps, n_samples, sfreq),
        markers,
        read,
        wall_clock=True,
        read_into=read_into,
    )


def _start(patient: dict[str, str]) -> datetime | None:
    text = f"{patient.get('testdate')} {patient.get('testtime', '').replace('.', ':')}"
    for layout in _DATES:
        with suppress(ValueError):
            return known_start(datetime.strptime(text, f"{layout} %H:%M:%S"))
    return None


def _segments(stamps: list[tuple[int, float]], n_samples: int, sfreq: float) -> list[Segment]:
    """Start a segment wherever a sample's time of day does not follow from the one before."""
    times, time_s = {0: 0.0}, stamps[0][0] / sfreq if stamps else 0.0
    for (before, before_s), (sample, stamp_s) in pairwise(stamps):
        step_s, expected_s = stamp_s - before_s, (sample - before) / sfreq
        step_s += _DAY_S * (step_s < expected_s - _DAY_S / 12)  # Midnight has passed.
        time_s += step_s
        if abs(step_s - expected_s) > _SLIP_S + 1e-4 * expected_s and 0 < sample < n_samples:
            times[sample] = time_s
    return [
        Segment(first / sfreq, (stop - first) / sfreq, times[first])
        for first, stop in pairwise([*times, n_samples])
    ]


PERSYST = Format(
    read_persyst, peek=read_persyst, beside=(".dat",), files=persyst_files, is_generic=True
)
