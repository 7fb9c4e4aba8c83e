"""The phase that a block's trigger achieved, read where no pulse disturbs it: at the blanks."""

from typing import Any

import numpy as np

from monitor.core import rhythm
from monitor.core.block import Block
from monitor.core.errors import InputError
from monitor.core.settings.phase import TARGET_DEG, Phasing

_AROUND_S = 0.9  # The filter reaches 0.5 s each way.
_CLEAR_S = 0.6  # From a blank to the nearest pulse.
_MIN_BLANKS = 3


def achieved_phase(
    block: Block, blanks: list[int], target: str, phasing: Phasing
) -> dict[str, Any]:
    """Give the bias and the circular SD in degrees, or the reason that there are none."""
    aim = TARGET_DEG[target]
    found: dict[str, Any] = {"target_deg": aim, "bias_deg": None, "sd_deg": None, "phases_deg": []}
    try:
        weights = rhythm.laplacian_weights(block.channels, phasing.centre, phasing.around)
    except InputError as error:
        return found | {"reason": str(error)}
    used, phases = np.flatnonzero(weights), []
    for blank in (block.pulses[index] for index in blanks):
        stretch = block.stretches[blank.stretch]
        pulses = [p.sample for p in block.pulses if p.stretch == blank.stretch and not p.blank]
        gaps = np.abs(np.array([-1, stretch.shape[1], *pulses]) - blank.sample)
        reach = min(round(_AROUND_S * block.sfreq), gaps.min() - round(0.05 * block.sfreq))
        if gaps.min() < _CLEAR_S * block.sfreq:
            continue
        piece = stretch[:, blank.sample - reach : blank.sample + reach + 1][used].astype(float)
        if np.isfinite(piece).all() and np.ptp(signal := weights[used] @ piece):
            analytic = rhythm.true_analytic(signal - signal.mean(), block.sfreq, phasing.band_hz)
            phases.append(float(np.angle(analytic[reach])))
    found["phases_deg"] = [round(float(np.degrees(each))) % 360 for each in phases]
    if len(phases) < _MIN_BLANKS:
        return found | {"reason": f"it needs {_MIN_BLANKS} whole blanks; there are {len(phases)}"}
    mean, sd = rhythm.circular_mean_sd(np.array(phases) - np.radians(aim or 0))
    return found | {"bias_deg": None if aim is None else round(mean, 1), "sd_deg": round(sd, 1)}
