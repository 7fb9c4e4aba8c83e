"""Find the stimulus artifact, and align markers to it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Block, Pulse
from monitor.core.numerics.artifacts import ABRUPT, ARTIFACT_RATIO, abruptness
from monitor.core.numerics.jit import kernel, share

OUT_OF_REACH = "the pulses' artifacts lie further from the markers than align_s"
_SEARCH_S = 0.2  # Wider than any alignment, to notice artifacts that it would miss.
_TAIL_S = 0.05  # What follows an artifact this closely is part of it.
_LASTING_RATIO = 4.0  # An artifact lasts until its steps fall below this.
_LULL_S = 0.001
_SCANNED_CHANNELS = 8
_TYPICAL_SAMPLES = 32_000


@dataclass(frozen=True)
class Alignment:
    """Where the artifacts were found."""

    pulses: tuple[Pulse, ...]
    n_found: int
    offset_s: float  # The median time from marker to artifact.
    jitter_s: float  # Its standard deviation.
    length_s: float  # Of the median artifact.
    in_reach: bool
    others: tuple[tuple[int, int], ...]  # Stretch and sample of artifacts that are no pulse's.


class _Artifact(NamedTuple):
    shift: int  # Samples from the marker.
    height: float
    length: int


def align(block: Block, reach_s: float) -> Alignment | None:
    """Move each pulse to the start of its artifact; None if most pulses have none.

    A pulse without an artifact in reach moves by the median offset. A blank stays where it is.
    """
    reach = round(reach_s * block.sfreq)
    searched: list[_Artifact | None] = [None] * len(block.pulses)

    def search(first: int, stop: int) -> None:
        searched[first:stop] = [_nearest(block, pulse, reach) for pulse in block.pulses[first:stop]]

    n_searched = len(searched) * len(block.channels) * round(2 * _SEARCH_S * block.sfreq)
    share(search, len(searched), n_searched)
    found = {i: each for i, each in enumerate(searched) if each and not block.pulses[i].blank}
    if not found or len(found) < sum(not (p.sham or p.blank) for p in block.pulses) / 2:
        return None
    near = {index: each for index, each in found.items() if abs(each.shift) <= reach}
    in_reach = len(near) >= len(found) / 2
    shifts, heights, lengths = np.array(list((near if in_reach else found).values())).T
    usual = round(float(np.median(shifts)))
    pulses = tuple(
        pulse
        if pulse.blank
        else pulse._replace(sample=pulse.sample + (near[index].shift if index in near else usual))
        for index, pulse in enumerate(block.pulses)
    )
    return Alignment(
        pulses if in_reach else block.pulses,
        n_found=len(shifts),
        offset_s=usual / block.sfreq,
        jitter_s=float(shifts.std()) / block.sfreq,
        length_s=float(np.median(lengths)) / block.sfreq,
        in_reach=in_reach,
        others=_others(block, pulses, float(np.median(heights))) if in_reach else (),
    )


def _nearest(block: Block, pulse: Pulse, reach: int) -> _Artifact | None:
    """Find the artifact in reach of a marker, unless one further off dwarfs it."""
    search = math.ceil(_SEARCH_S * block.sfreq) + 1
    first = max(0, pulse.sample - search)
    piece = block.stretches[pulse.stretch][:, first : pulse.sample + search]
    if piece.shape[1] < 8:
        return None
    roughness, marker = _roughness(piece), pulse.sample - first
    top = max(0, marker - reach)
    peak = top + int(roughness[top : marker + reach + 1].argmax())
    if roughness[peak] < max(ARTIFACT_RATIO, roughness.max() / 4):
        peak = int(roughness.argmax())
    if roughness[peak] < ARTIFACT_RATIO or not _is_abrupt(piece, peak, block.sfreq):
        return None
    tail = round(_TAIL_S * block.sfreq)
    top = max(0, peak - tail // 2)
    onset = top + int(np.argmax(roughness[top:] >= max(ARTIFACT_RATIO, roughness[peak] / 4)))
    # The last large step before a lull is the one that leaves the artifact.
    large = np.flatnonzero(roughness[onset : onset + tail] > _LASTING_RATIO)
    length = large[np.argmax(np.diff(large, append=2 * tail) > max(2, _LULL_S * block.sfreq))]
    return _Artifact(onset - marker, float(roughness[peak]), int(length))


def _others(block: Block, pulses: tuple[Pulse, ...], height: float) -> tuple[tuple[int, int], ...]:
    """Find the artifacts of pulses that were not chosen or not marked, or of the next epoch."""
    tail, others = round(_TAIL_S * block.sfreq), []
    for index, stretch in enumerate(block.stretches):
        scanned = stretch[:: -(-len(stretch) // _SCANNED_CHANNELS), :]
        large = _roughness(scanned) > max(2 * ARTIFACT_RATIO, height / 10)
        for pulse in (pulse for pulse in pulses if pulse.stretch == index):
            large[max(0, pulse.sample - tail // 2) : pulse.sample + tail] = False
        samples = np.flatnonzero(large)
        onsets = samples[np.diff(samples, prepend=-tail - 1) > tail].tolist()
        others += [(index, onset) for onset in onsets if _is_abrupt(scanned, onset, block.sfreq)]
    return tuple(others)


def _roughness(piece: NDArray[np.float32]) -> NDArray[np.float32]:
    """Give the size of the step into each sample, in typical steps, averaged over channels."""
    length = piece.shape[1]
    # With many channels, the errors of their typical steps average out.
    stride = max(1, length // 2000, min(length // 250, piece.size // _TYPICAL_SAMPLES))
    some = _steps(piece, stride)
    middle = some.shape[1] // 2
    typical = np.partition(some, middle)[:, middle]
    # Coarsely digitised EEG mostly stands still; its smallest step is then the typical one.
    still = some[typical == 0]
    typical[typical == 0] = still.min(axis=1, where=still > 0, initial=np.inf)
    weights = 1 / (typical * max(1, int(np.isfinite(typical).sum())))
    roughness = np.zeros(length, np.float32)
    _add_steps(np.ascontiguousarray(piece), weights, roughness)
    return roughness


def _steps(piece: NDArray[np.float32], stride: int) -> NDArray[np.float32]:
    """Give the size of the step into every `stride`-th sample; 0 where it is unknown."""
    after = piece[:, stride::stride]
    steps = np.zeros((len(piece), after.shape[1] + 1), piece.dtype)
    with np.errstate(invalid="ignore"):
        np.subtract(after, piece[:, stride - 1 : -1 : stride], out=steps[:, 1:])
    np.abs(steps, out=steps)
    if not np.isfinite(steps.max()):
        steps[~np.isfinite(steps)] = 0
    return steps


@kernel
def _add_steps(piece: NDArray, weights: NDArray, out: NDArray) -> None:
    """Add the weighted size of the step into each sample, where it is known."""
    sums = out[1:]
    for channel in range(len(piece)):
        before, after, weight = piece[channel], piece[channel, 1:], weights[channel]
        for index in range(len(sums)):
            size = abs(after[index] - before[index])
            sums[index] += weight * size if size < np.float32(np.inf) else np.float32(0)


def _is_abrupt(piece: NDArray[np.float32], sample: int, sfreq: float) -> bool:
    """Judge the channel that swings most around a sample."""
    around = max(3, round(0.005 * sfreq))
    near = np.nan_to_num(piece[:, max(0, sample - around) : sample + around], posinf=0, neginf=0)
    return abruptness(near[np.ptp(near, axis=1).argmax()], sfreq) >= ABRUPT
