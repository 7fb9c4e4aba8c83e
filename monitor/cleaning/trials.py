"""Turn judged epochs into the trials of one condition."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.montage import Montage
from monitor.cleaning.polarity import pair_polarities
from monitor.cleaning.rejection import Judged
from monitor.core.block import Block, Trials
from monitor.core.detail import Detail
from monitor.core.measurement import Flag
from monitor.core.settings.analysis import Source, Unit
from monitor.core.settings.phase import TARGET_DEG
from monitor.core.settings.schedule import Rejection, Schedule
from monitor.core.text import counted

CUT_OFF = "too near an edge or gap"
_SHARED_S = 1.0  # Trials closer than this share their background.
_MIN_RUNS = 10  # Errors and the response check need this many independent runs.


@dataclass
class Cleaned:
    """The pulses of one condition after cleaning."""

    pulses: list[int]  # Their places among the block's pulses.
    blanks: list[int]  # Those of the moments at the same phase that got no pulse.
    flags: list[Flag]
    quality: dict[str, Any]
    setup: dict[str, Any] = field(default_factory=dict)
    n_kept: int = 0
    trials: dict[Source, Trials] = field(default_factory=dict)
    unusable: dict[Source, str] = field(default_factory=dict)  # Why a source has no trials.
    details: dict[str, Detail] = field(default_factory=dict)


def groups_of(block: Block, part: Cleaned) -> list[tuple[int, ...]]:
    """Give the pulses that add up to each trial: pairs of polarities, or else each alone."""
    pairs = pair_polarities({index: block.pulses[index] for index in part.pulses})
    return [*pairs] or [(index,) for index in part.pulses]


def shortage(n_kept: int, n_whole: int, noun: str, limits: Rejection) -> str | None:
    """Say why the trials that were kept are too few, if they are."""
    if n_whole - n_kept > limits.max_lost * n_whole:
        return f"{n_whole - n_kept} of {n_whole} trials were rejected"
    if n_kept < limits.min_trials:
        return f"only {counted(n_kept, f'usable {noun}')}; {limits.min_trials} are needed"
    return None


def add_trials(
    block: Block,
    schedule: Schedule,
    part: Cleaned,
    per: Unit,
    judged: Judged,
    montages: tuple[Montage, Montage],
    is_last: bool,
) -> None:
    """Keep the pairs, or lone pulses, that are wholly clean; none if too few are.

    `montages` are those of the good channels and of all. With `is_last`, the epochs are spent.
    """
    chosen = [index for index in part.pulses if per == "pulse" or block.pulses[index].leads_train]
    reasons = {index: judged.reasons.get(index, CUT_OFF) for index in chosen}
    groups = groups_of(block, part) if per == "pulse" else [(index,) for index in chosen]
    kept = [group for group in groups if not any(reasons[index] for index in group)]
    used = {index for group in kept for index in group}
    lost = Counter(reasons[index] or "no clean partner" for index in reasons if index not in used)
    part.quality[f"rejected_{per}s"] = dict(lost)
    if per == "pulse":
        part.n_kept = len(used)
    # A pulse at the file's edge says nothing about the quality of the others.
    n_whole = sum(all(reasons[index] != CUT_OFF for index in group) for group in groups)
    if reason := shortage(len(kept), n_whole, per, schedule.rejection):
        part.unusable[per] = reason
        return
    target = block.pulses[chosen[0]].target
    trials = _trials(block, schedule, judged, kept, montages, is_last and not target)
    part.trials[per] = replace(trials, at_one_phase=TARGET_DEG.get(target) is not None)
    if target and per == "pulse" and not block.pulses[chosen[0]].sham:
        _subtract_blanks(schedule, part, judged, montages[0], len(kept[0]))


def _subtract_blanks(
    schedule: Schedule, part: Cleaned, judged: Judged, montage: Montage, size: int
) -> None:
    """Remove the rhythm that the trigger locked to the pulses.

    Each trial loses a blank of its own. The blanks' average would leave its noise in every trial,
    where it would pass for a response.
    """
    trials = part.trials["pulse"]
    blanks = [index for index in part.blanks if judged.reasons.get(index, CUT_OFF) is None]
    count = min(len(trials.data), len(blanks) // size)
    part.setup["subtracted"] = count >= max(schedule.rejection.min_trials, len(trials.data) / 2)
    if not part.setup["subtracted"]:
        part.flags += [Flag.RHYTHM_KEPT] * trials.at_one_phase
        return
    rows = np.searchsorted(judged.epochs.pulses, blanks[: count * size]).reshape(count, size)
    rhythm = _derived(judged.epochs.data, rows, montage, spend=False)
    part.trials["unsubtracted"] = trials
    part.trials["pulse"] = replace(
        trials, data=trials.data[:count] - rhythm, room_s=trials.room_s[:count]
    )


def _trials(
    block: Block,
    schedule: Schedule,
    judged: Judged,
    kept: list[tuple[int, ...]],
    montages: tuple[Montage, Montage],
    spend: bool,
) -> Trials:
    (montage, whole), epochs, members = montages, judged.epochs, np.array(kept)
    data = _derived(epochs.data, np.searchsorted(epochs.pulses, members), montage, spend=spend)
    times = np.array([pulse.time_s for pulse in block.pulses])
    room_s = np.full(len(times), np.inf)
    if bridge_s := schedule.cleaning.bridge_s:
        for home in range(len(block.stretches)):
            artifacts = np.array([*block.artifacts(home), np.inf])
            here = [index for index, pulse in enumerate(block.pulses) if pulse.stretch == home]
            samples = np.array([block.pulses[index].sample for index in here])
            gaps = artifacts[np.searchsorted(artifacts, samples, "right")] - samples
            room_s[here] = gaps / block.sfreq + bridge_s[0]
    spacing_s = max(float(np.median(np.diff(times[members[:, 0]]))), 1e-3)
    positions = layout = None
    if block.positions is not None and montage.sites is not None and whole.sites is not None:
        positions, layout = block.positions[montage.sites], block.positions[whole.sites]
    return Trials(
        data,
        epochs.sfreq,
        epochs.tmin,
        room_s[members].min(axis=1),
        min(math.ceil(_SHARED_S / spacing_s), max(1, len(kept) // _MIN_RUNS)),
        positions,
        layout,
        montage.weights @ montage.weights.T == 0 if montage.reference == "bipolar" else None,
        montage.names,
        n_summed=members.shape[1],
        bridge_s=bridge_s,
    )


def _derived(
    epochs: NDArray[np.float32], rows: NDArray, montage: Montage, *, spend: bool
) -> NDArray[np.float32]:
    """Sum each group of rows and re-reference it. To save memory, `spend` overwrites `epochs`."""
    shape = len(rows), len(montage.names), epochs.shape[2]
    # No trial may land on an epoch that a later one needs.
    fits = shape[1] <= epochs.shape[1] and (rows.min(axis=1) >= np.arange(len(rows))).all()
    memory = epochs.ravel() if fits and spend else np.empty(math.prod(shape), np.float32)
    data = memory[: math.prod(shape)].reshape(shape)
    for trial, group in enumerate(rows):
        own, *partner = (epochs[row : row + 1] for row in group)
        data[trial] = montage.apply(sum(partner, own))
    return data
