"""Run the cleaning steps that a schedule asks for, and keep a record of what they removed."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.artifact import align
from monitor.cleaning.bridging import bridged_samples
from monitor.cleaning.epochs import Cut, Epochs, cut_epochs
from monitor.cleaning.mains import locked_mains
from monitor.cleaning.montage import Montage, build_montage
from monitor.cleaning.polarity import pair_polarities
from monitor.cleaning.rejection import Faults, find_bad_channels, find_faults
from monitor.cleaning.response import SIGNIFICANCE, response_p_value
from monitor.core.block import Block, Trials
from monitor.core.measurement import Flag
from monitor.core.schedule import Schedule, Unit
from monitor.core.text import counted

_CUT_OFF = "too near an edge or gap"
_SHARED_S = 1.0  # Trials closer than this share their background.
_MIN_RUNS = 10  # Errors and the response check need this many independent runs.


@dataclass
class Cleaned:
    """The active, or the sham, pulses of a block after cleaning."""

    pulses: list[int]  # Their places among the block's pulses.
    flags: list[Flag]
    quality: dict[str, Any]
    setup: dict[str, Any] = field(default_factory=dict)
    n_kept: int = 0
    trials: dict[Unit, Trials] = field(default_factory=dict)
    unusable: dict[Unit, str] = field(default_factory=dict)  # Why a unit has no trials.


def clean(block: Block, schedule: Schedule) -> dict[str, Cleaned]:
    """Clean a block, and give its parts by condition: "active" and "sham", or "rest"."""
    block, quality = _aligned(block, schedule)
    names = {False: "active" if schedule.stimulates else "rest", True: "sham"}
    parts = {}
    for sham, name in names.items():
        pulses = [index for index, pulse in enumerate(block.pulses) if pulse.sham == sham]
        if pulses:
            parts[name] = Cleaned(pulses, list(block.flags), dict(quality))
    cuts = {
        (name, per): cut
        for name, part in parts.items()
        for per, cut in _cuts(block, schedule, part).items()
        if cut.pulses and Flag.ARTIFACT_MISSED not in block.flags
    }
    made = dict(zip(cuts, cut_epochs(block, list(cuts.values()), schedule.cleaning), strict=True))
    for name, part in parts.items():
        epochs = {per: made.pop((name, per)) for owner, per in cuts if owner == name}
        _clean_part(block, schedule, part, epochs)
    return parts


def _aligned(block: Block, schedule: Schedule) -> tuple[Block, dict[str, Any]]:
    settings = schedule.cleaning
    if not settings.align_s:
        return block, {}
    found = align(block, settings.align_s)
    if found is None:
        return block, {"artifact": None}
    flags = block.flags
    if not found.in_reach:
        flags += (Flag.ARTIFACT_MISSED,)
    elif settings.bridge_s:
        covered_s = bridged_samples(settings.bridge_s, block.sfreq)[1] / block.sfreq
        flags += (Flag.LONG_ARTIFACT,) * (found.length_s > covered_s)
    artifact = {
        "n_found": found.n_found,
        "offset_ms": round(1e3 * found.offset_s, 3),
        "jitter_ms": round(1e3 * found.jitter_s, 3),
        "length_ms": round(1e3 * found.length_s, 3),
        "n_others": len(found.others),
    }
    aligned = replace(block, pulses=found.pulses, other_artifacts=found.others, flags=flags)
    return aligned, {"artifact": artifact}


def _cuts(block: Block, schedule: Schedule, part: Cleaned) -> dict[Unit, Cut]:
    """Give the epochs that a part needs, for each unit that the schedule measures."""
    cuts = {}
    for per in get_args(Unit):
        span, window = schedule.epoch(per), schedule.window(per)
        if span and window:
            chosen = [i for i in part.pulses if per == "pulse" or block.pulses[i].leads_train]
            cuts[per] = Cut(chosen, span, window)
    return cuts


def _clean_part(block: Block, schedule: Schedule, part: Cleaned, made: dict[Unit, Epochs]) -> None:
    """Judge channels on the pulses' epochs; trains then use the same channels."""
    if schedule.stimulates:
        pulses = [block.pulses[index] for index in part.pulses]
        if locked := locked_mains(block, pulses, schedule.cleaning.mains_hz):
            part.flags.append(Flag.MAINS_LOCKED)
            part.quality["locked_mains_hz"] = locked
    pairs = pair_polarities({index: block.pulses[index] for index in part.pulses})
    if schedule.events.clockwise and not pairs and not block.pulses[part.pulses[0]].sham:
        part.flags.append(Flag.UNCOMPENSATED)
    whole = build_montage(block.channels, np.arange(len(block.channels)), schedule.channels)
    montage, good = whole, None
    part.setup = {
        "channels": sorted(block.channels),
        "sfreq": min(block.sfreq, schedule.cleaning.resample_hz),
        "positions": block.positions is not None,
        "compensated": bool(pairs),
    }
    for per, (chosen, span, window) in _cuts(block, schedule, part).items():
        if Flag.ARTIFACT_MISSED in block.flags:
            part.unusable[per] = "the pulses' artifacts lie further from the markers than align_s"
            continue
        epochs = made.pop(per, None)
        if epochs is None or not epochs.data.size:
            part.unusable[per] = f"no {per} has {span[0]:g} to {span[1]:g} s of data around it"
            continue
        if epochs.shortened:
            part.setup[f"{per}_epoch_s"] = [round(float(t), 1) for t in epochs.times[[0, -1]]]
        kinds = [(block.pulses[i].polarity, block.pulses[i].intensity) for i in epochs.pulses]
        calibrated = Flag.UNCALIBRATED not in block.flags
        faults = find_faults(
            epochs, [*kinds], window, schedule.cleaning.bridge_s, schedule.rejection, calibrated
        )
        if good is None:
            good = _good_channels(block, schedule, epochs, faults, part)
            montage = build_montage(block.channels, good, schedule.channels) if len(good) else whole
        if not len(good):
            part.unusable[per] = "no usable channel"
            continue
        reasons = dict.fromkeys(chosen, _CUT_OFF) | dict(
            zip(epochs.pulses.tolist(), faults.trial_reasons(good), strict=True)
        )
        lone: list[tuple[int, ...]] = [(index,) for index in chosen]
        groups = pairs if pairs and per == "pulse" else lone
        if kept := _kept_groups(groups, reasons, per, schedule, part):
            part.trials[per] = _trials(block, schedule, epochs, kept, montage, whole)
    part.setup["reference"] = montage.reference
    if montage.reference != schedule.channels.reference:
        part.flags.append(Flag.REFERENCE_MISSING)
    if "pulse" in part.trials and schedule.stimulates:
        _check_response(part, schedule)
    if "pulse" not in part.trials and Flag.ARTIFACT_MISSED not in part.flags:
        part.flags.append(Flag.TOO_MANY_TRIALS_LOST)


def _good_channels(
    block: Block, schedule: Schedule, epochs: Epochs, faults: Faults, part: Cleaned
) -> NDArray[np.intp]:
    marked = np.isin(block.channels, block.marked_bad)
    bad = find_bad_channels(epochs, faults, marked, schedule.rejection)
    part.quality["bad_channels"] = {block.channels[index]: why for index, why in bad.items()}
    if len(bad) >= len(block.channels) / 4:
        part.flags.append(Flag.CHANNELS_LOST)
    return np.array([index for index in range(len(block.channels)) if index not in bad], np.intp)


def _kept_groups(
    groups: list[tuple[int, ...]],
    reasons: dict[int, Any],
    per: Unit,
    schedule: Schedule,
    part: Cleaned,
) -> list[tuple[int, ...]]:
    """Keep the pairs, or lone pulses, that are wholly clean; none if too few are."""
    kept = [group for group in groups if not any(reasons[index] for index in group)]
    used = {index for group in kept for index in group}
    lost = Counter(reasons[index] or "no clean partner" for index in reasons if index not in used)
    part.quality[f"rejected_{per}s"] = dict(lost)
    if per == "pulse":
        part.n_kept = len(used)
    # A pulse at the file's edge says nothing about the quality of the others.
    whole = sum(all(reasons[index] != _CUT_OFF for index in group) for group in groups)
    limits = schedule.rejection
    if whole - len(kept) > limits.max_lost * whole:
        part.unusable[per] = f"{whole - len(kept)} of {whole} trials were rejected"
    elif len(kept) < limits.min_trials:
        part.unusable[per] = (
            f"only {counted(len(kept), f'usable {per}')}; {limits.min_trials} are needed"
        )
    return [] if per in part.unusable else kept


def _trials(
    block: Block,
    schedule: Schedule,
    epochs: Epochs,
    kept: list[tuple[int, ...]],
    montage: Montage,
    whole: Montage,
) -> Trials:
    members = np.array(kept)
    rows = np.searchsorted(epochs.pulses, members)
    data = _derived(epochs.data, rows, montage)
    times = np.array([pulse.time_s for pulse in block.pulses])
    room_s = np.full(len(times), np.inf)
    if schedule.cleaning.bridge_s:
        for home in range(len(block.stretches)):
            artifacts = np.array([*block.artifacts(home), np.inf])
            here = [index for index, pulse in enumerate(block.pulses) if pulse.stretch == home]
            samples = np.array([block.pulses[index].sample for index in here])
            gaps = artifacts[np.searchsorted(artifacts, samples, "right")] - samples
            room_s[here] = gaps / block.sfreq + schedule.cleaning.bridge_s[0]
    spacing_s = max(float(np.median(np.diff(times[members[:, 0]]))), 1e-3)
    run_length = min(math.ceil(_SHARED_S / spacing_s), max(1, len(kept) // _MIN_RUNS))
    positions = layout = None
    if block.positions is not None and montage.sites is not None and whole.sites is not None:
        positions, layout = block.positions[montage.sites], block.positions[whole.sites]
    room_s = room_s[members].min(axis=1)
    apart = montage.weights @ montage.weights.T == 0 if montage.reference == "bipolar" else None
    places = positions, layout, apart, montage.names
    return Trials(data, epochs.sfreq, epochs.tmin, room_s, run_length, *places)


def _derived(epochs: NDArray[np.float32], rows: NDArray, montage: Montage) -> NDArray[np.float32]:
    """Sum each group of rows and re-reference it. This may overwrite `epochs`, to save memory."""
    shape = len(rows), len(montage.names), epochs.shape[2]
    # No trial may land on an epoch that a later one needs.
    fits = shape[1] <= epochs.shape[1] and (rows.min(axis=1) >= np.arange(len(rows))).all()
    memory = epochs.ravel() if fits else np.empty(math.prod(shape), np.float32)
    data = memory[: math.prod(shape)].reshape(shape)
    for trial, group in enumerate(rows):
        own, *partner = (epochs[row : row + 1] for row in group)
        data[trial] = montage.apply(sum(partner, own))
    return data


def _check_response(part: Cleaned, schedule: Schedule) -> None:
    trials = part.trials["pulse"]
    start_s, end_s = schedule.rejection.response_window_s
    # The next pulse's artifact is locked too, and is no response.
    end_s = min(end_s, float(np.median(trials.room_s)) - 0.05)
    p_value = response_p_value(trials, (start_s, end_s)) if end_s > start_s else None
    part.quality["response_p"] = p_value
    if p_value is not None and p_value > SIGNIFICANCE:
        part.flags.append(Flag.NO_RESPONSE)
