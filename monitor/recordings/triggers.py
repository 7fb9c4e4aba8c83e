"""Markers from channels: event codes, and the pulses of a lamp or TTL line."""

import numpy as np
from numpy.typing import NDArray

from monitor.recordings.channels import is_trigger
from monitor.recordings.recording import Marker, Recording

_PIECE_S = 60  # Read at a time, because a format may have to read every channel to give one.
_CODE_BITS = 0xFFFF  # BioSemi keeps the amplifier's status in the bits above.
_MAX_LEVELS = 256


def coded_markers(recording: Recording) -> list[Marker]:
    """Give a marker at each change of a trigger channel to a code other than its resting one."""
    markers = []
    for index, signal in enumerate(recording.signals):
        if not is_trigger(signal):
            continue
        values = _whole_channel(recording, index)
        codes = np.round(values).astype(np.int64)
        whole = np.abs(values - codes).max() < 0.05
        codes &= _CODE_BITS
        levels, counts = np.unique(codes, return_counts=True)
        if not whole or len(levels) > _MAX_LEVELS or np.mean(np.diff(codes) != 0) > 0.4:
            continue  # An analogue line: `--event` with its name reads its pulses.
        # Unconnected inputs read 1, so the resting level need not be zero.
        resting = 0 if levels[0] == 0 else levels[counts.argmax()]
        codes = (
            codes & ~resting if np.all(levels & resting == resting) else codes * (codes != resting)
        )
        onsets = np.flatnonzero((np.diff(codes, prepend=0) != 0) & (codes != 0))
        markers += [Marker(str(codes[at]), at / signal.sfreq) for at in onsets.tolist()]
    return markers


def channel_markers(recording: Recording, index: int) -> list[Marker]:
    """Give a marker wherever a channel leaves its resting level by half its pulses' height."""
    signal = recording.signals[index]
    values = _whole_channel(recording, index)
    departure = np.abs(values - np.median(values))
    height = departure.max()
    if height <= 12 * np.median(departure):  # Only noise.
        return []
    # Two thresholds, so that noise on an edge does not count twice.
    decided = np.flatnonzero((departure > height / 2) | (departure < height / 4))
    high = departure[decided] > height / 2
    onsets = decided[1:][high[1:] & ~high[:-1]]
    return [Marker(signal.label, at / signal.sfreq) for at in onsets.tolist()]


def _whole_channel(recording: Recording, index: int) -> NDArray[np.float64]:
    sfreq = recording.signals[index].sfreq
    total, piece = round(recording.stored_s * sfreq), max(1, round(_PIECE_S * sfreq))
    pieces = [
        recording.read([index], at, min(at + piece, total))[0] for at in range(0, total, piece)
    ]
    return np.nan_to_num(np.concatenate(pieces), posinf=0, neginf=0)
