"""Turn spans of a recording into a block's stretches."""

import numpy as np
from numpy.typing import NDArray

from monitor.core.stretch import OnDisk, Stretch
from monitor.recordings.channels import Selection
from monitor.recordings.formats.readers import reading
from monitor.recordings.recording import Marker, Recording

_PIECE_SAMPLES = 4_000_000
_HELD_SAMPLES = 16_000_000  # A larger block stays in its file, if the format is quick to read.


def read_stretches(
    recording: Recording,
    selection: Selection,
    factors: NDArray,
    bad: list[Marker],
    bounds: list[list[int]],
) -> tuple[Stretch, ...]:
    """Give the chosen signals in volts, for each first and stop sample. `bad` spans become NaN."""
    spans_s = np.array([(span.at_s, span.at_s + span.duration_s) for span in bad]).reshape(-1, 2)
    spans = np.rint(spans_s * selection.sfreq).astype(int)

    def read(channels: slice, first: int, stop: int) -> NDArray[np.float32]:
        with reading(recording.name):
            volts = _volts(
                recording, list(selection.signals[channels]), factors[channels], first, stop
            )
        if bad:
            for top, bottom in spans[(spans[:, 0] < stop) & (spans[:, 1] > first)] - first:
                volts[:, max(0, top) : bottom] = np.nan
        return volts

    size = len(factors) * sum(stop - first for first, stop in bounds)
    if recording.read_into and size > _HELD_SAMPLES:
        return tuple(OnDisk((len(factors), stop - first), first, read) for first, stop in bounds)
    return tuple(read(slice(None), first, stop) for first, stop in bounds)


def _volts(
    recording: Recording, signals: list[int], factors: NDArray, first: int, stop: int
) -> NDArray[np.float32]:
    out = np.empty((len(signals), stop - first), np.float32)
    if not out.size:
        return out
    if recording.read_into:
        recording.read_into(signals, first, factors, out)
        return out
    piece = max(1, _PIECE_SAMPLES // len(recording.signals))
    for at in range(first, stop, piece):
        values = recording.read(signals, at, min(at + piece, stop))
        np.multiply(values, factors[:, None], out=out[:, at - first : at - first + piece])
    return out
