"""The stimulus artifact: align markers to it, and bridge it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.core.block import Block, Pulse
from monitor.core.sampling import Window

_CONTEXT_S = 0.06  # Around the search, to learn how rough the EEG is without an artifact.
_ARTIFACT_RATIO = 8.0  # An artifact's largest step, in typical steps.
_LASTING_RATIO = 4.0  # An artifact lasts until its steps fall below this.


@dataclass(frozen=True)
class Alignment:
    """Where the artifacts were found."""

    pulses: tuple[Pulse, ...]
    n_found: int
    offset_s: float  # The median time from marker to artifact.
    jitter_s: float  # Its standard deviation.
    length_s: float  # Of the median artifact.


def align(block: Block, reach_s: float) -> Alignment | None:
    """Move each pulse to the start of its artifact; None if most pulses have none in reach.

    A pulse without an artifact of its own moves by the median offset.
    """
    reach, context = round(reach_s * block.sfreq), math.ceil(_CONTEXT_S * block.sfreq)
    shifts, tails = {}, []
    for index, pulse in enumerate(block.pulses):
        first, stop = pulse.sample - reach - context - 1, pulse.sample + reach + context + 1
        stretch = block.stretches[pulse.stretch]
        if first < 0 or stop > stretch.shape[1]:
            continue
        roughness = _roughness(stretch[:, first:stop])
        searched = roughness[context:-context]
        if searched.max() > _ARTIFACT_RATIO:
            onset = int(np.argmax(searched >= max(_ARTIFACT_RATIO, searched.max() / 4)))
            shifts[index] = onset - reach
            tails.append(roughness[context + onset :][:context])
    active = sum(not pulse.sham for pulse in block.pulses)
    if not shifts or len(shifts) < active / 2:
        return None
    offsets = np.array(list(shifts.values()))
    usual = round(float(np.median(offsets)))
    pulses = tuple(
        pulse._replace(sample=pulse.sample + shifts.get(index, usual))
        for index, pulse in enumerate(block.pulses)
    )
    # The last large step is the one that leaves the artifact.
    length = np.flatnonzero(np.median(tails, axis=0) > _LASTING_RATIO).max(initial=0)
    offset_s, jitter_s = usual / block.sfreq, float(offsets.std()) / block.sfreq
    return Alignment(pulses, len(shifts), offset_s, jitter_s, float(length) / block.sfreq)


def _roughness(piece: NDArray[np.float32]) -> NDArray[np.float32]:
    """Give the size of the step into each sample after the first, in typical steps."""
    steps = np.nan_to_num(np.abs(np.diff(piece)), posinf=0)
    typical = np.sort(steps)[:, steps.shape[1] // 2]
    live = typical > 0
    if not live.any():
        return np.zeros(steps.shape[1], np.float32)
    return (steps[live] / typical[live, None]).mean(axis=0)


def bridged_samples(span_s: Window, sfreq: float) -> tuple[int, int]:
    """Give the samples, counted from the pulse, that a bridge's two ends stand on."""
    return min(-1, round(span_s[0] * sfreq)), max(1, round(span_s[1] * sfreq))


def bridge(data: NDArray, damaged: NDArray[np.bool_], pulse: int, ends: tuple[int, int]) -> None:
    """Replace a pulse's artifact by a straight line, in place. Damage under it does not count."""
    last = data.shape[1] - 1
    left, right = max(0, pulse + ends[0]), min(last, pulse + ends[1])
    if left >= right:
        return
    # At a stretch's edge there is only one clean end to stand on.
    start = data[:, left if pulse + ends[0] >= 0 else right]
    end = data[:, right if pulse + ends[1] <= last else left]
    fraction = np.arange(right - left + 1) / (right - left)
    data[:, left : right + 1] = start[:, None] + (end - start)[:, None] * fraction
    damaged[:, left + 1 : right] = False
