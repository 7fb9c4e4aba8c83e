"""Markers from channels: event codes, and the pulses of a lamp or TTL line.

A channel may be days long, so it is read in pieces.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from monitor.recordings import limits
from monitor.recordings.channels import is_trigger
from monitor.recordings.recording import Marker, Recording

_PIECE_SAMPLES = 4_000_000  # Of all channels, as a format may have to read them to give one.
_LARGE_SAMPLES = 100_000_000  # From here on, loading the kernel that skips channels pays.
_CODE_BITS = 0xFFFF  # BioSemi keeps the amplifier's status in the bits above.
_MAX_LEVELS = 1024
_PEAK_S = 0.25
_STRAY_PEAKS = 3  # So many may tower over the pulses, as when a cable is plugged in.


def read_in_pieces(recording: Recording, signals: Sequence[int]) -> Iterator[tuple[int, NDArray]]:
    """Give all samples of some signals of one rate, each piece with its first sample's number."""
    total = round(recording.stored_s * recording.signals[signals[0]].sfreq)
    fast = recording.read_into if total * len(recording.signals) > _LARGE_SAMPLES else None
    size = max(64, _PIECE_SAMPLES // len(signals if fast else recording.signals))
    for at in range(0, total, size):
        if fast:
            piece = np.empty((len(signals), min(size, total - at)), np.float32)
            fast(signals, at, np.ones(len(signals)), piece)
            yield at, piece
        else:
            yield at, recording.read(signals, at, min(at + size, total))


def coded_markers(recording: Recording, among: Sequence[int] = ()) -> list[Marker]:
    """Give a marker at each change of a trigger channel to a code other than its resting one."""
    markers: list[Marker] = []
    for index in among or range(len(recording.signals)):
        signal = recording.signals[index]
        if not is_trigger(signal) or not (runs := _runs(recording, index)):
            continue
        edges, values = runs
        levels, places = np.unique(values, return_inverse=True)
        if (numbers := _numbers(levels, signal.step)) is None:
            continue
        codes = numbers[places] & _CODE_BITS
        # Unconnected inputs read 1, so the resting level need not be zero.
        resting = 0 if not codes.all() else np.bincount(codes, np.diff(edges)).argmax()
        is_mask = np.all(codes & resting == resting)
        codes = codes & ~resting if is_mask else codes * (codes != resting)
        onsets = np.flatnonzero((np.diff(codes, prepend=0) != 0) & (codes != 0))
        limits.check(recording.name, len(markers) + len(onsets), limits.MARKERS, "markers")
        markers += [Marker(str(codes[at]), float(edges[at] / signal.sfreq)) for at in onsets]
    return markers


def channel_markers(recording: Recording, index: int) -> list[Marker]:
    """Give a marker wherever a channel leaves its resting level by half its pulses' height."""
    signal = recording.signals[index]
    rest, height = _pulse_levels(recording, index)
    markers: list[Marker] = []
    was_high = True  # A pulse that is under way at the start has no onset.
    for at, values in _line(recording, index) if height else ():
        # Two thresholds, so that noise on an edge does not count twice.
        share = (values - rest) / height
        decided = np.flatnonzero((share > 0.5) | (share < 0.25))
        high = np.append(was_high, share[decided] > 0.5)
        onsets, was_high = at + decided[high[1:] & ~high[:-1]], high[-1]
        limits.check(recording.name, len(markers) + len(onsets), limits.MARKERS, "markers")
        markers += [Marker(signal.label, onset / signal.sfreq) for onset in onsets.tolist()]
    return markers


def _line(recording: Recording, index: int) -> Iterator[tuple[int, NDArray[np.float64]]]:
    for at, piece in read_in_pieces(recording, [index]):
        yield at, np.nan_to_num(piece[0].astype(float), posinf=0, neginf=0)


def _runs(recording: Recording, index: int) -> tuple[NDArray, NDArray] | None:
    """Give the edges and values of a channel's level stretches; None for an analogue line."""
    edges, values, seen, last, total = [], [], set(), np.nan, 0
    for at, piece in _line(recording, index):
        changes = np.flatnonzero(np.diff(piece, prepend=last) != 0)
        edges.append(at + changes)
        values.append(piece[changes])
        seen.update(np.unique(values[-1])[: _MAX_LEVELS + 1].tolist())
        last, total = piece[-1], at + len(piece)
        if len(seen) > _MAX_LEVELS or sum(map(len, edges)) > min(0.4 * total, 4 * limits.MARKERS):
            return None  # `--event` with its name reads its pulses.
    return (np.concatenate([*edges, [total]]), np.concatenate(values)) if total else None


def _numbers(levels: NDArray, step: float) -> NDArray[np.int64] | None:
    """Give the code of each level. Exports scale codes as if they were voltages."""
    if np.abs(levels).max() < 1e12:
        for unit in (1e6, 1.0, *(small for small in (1e-3, 1e-6) if small > 0.9 * step)):
            codes = np.round(levels / unit)
            # An export rounds to its own steps, and a float to seven digits.
            slack = np.maximum(min(0.51 * step, 0.2 * unit), 1e-6 * np.abs(levels))
            slack += 0.02 * min(unit, 1)
            if (np.abs(levels - codes * unit) <= slack).all() and np.diff(codes).all():
                return codes.astype(np.int64)
        if step and np.ptp(levels) < 2**32 * step:  # The stored integers are the codes.
            return np.round((levels - levels[np.abs(levels).argmin()]) / step).astype(np.int64)
    return None


def _pulse_levels(recording: Recording, index: int) -> tuple[float, float]:
    """Give a line's resting level, and its pulses' signed height; 0 if it shows only noise."""
    sfreq = recording.signals[index].sfreq
    stride, width = max(1, round(recording.stored_s * sfreq) // 10**6), round(_PEAK_S * sfreq) or 1
    some, highs, lows = [], [], []
    for _, values in _line(recording, index):
        some.append(values[::stride].copy())
        highs.append(np.maximum.reduceat(values, np.arange(0, len(values), width)))
        lows.append(np.minimum.reduceat(values, np.arange(0, len(values), width)))
    if not some:
        return 0.0, 0.0
    rest = float(np.median(sample := np.concatenate(some)))
    floor = 12 * np.median(np.abs(sample - rest))
    sides = [np.concatenate(highs) - rest, rest - np.concatenate(lows)]
    sides = [np.sort(peaks[peaks > floor])[::-1] for peaks in sides]
    rank = _STRAY_PEAKS if max(map(len, sides)) > 3 * _STRAY_PEAKS else 0
    up, down = (float(peaks[rank]) if len(peaks) > rank else 0.0 for peaks in sides)
    # A line with a high-pass filter swings back as far at a pulse's end, which is no second pulse.
    return rest, up if up >= 0.8 * down else -down
