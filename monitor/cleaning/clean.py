"""Run the cleaning steps that a schedule asks for, and keep a record of what they removed."""

from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np

from monitor.cleaning.alignment import OUT_OF_REACH, align
from monitor.cleaning.bridging import bridged_samples
from monitor.cleaning.emg.clean import add_muscle
from monitor.cleaning.epochs import Cut, Epochs, cut_epochs
from monitor.cleaning.mains import locked_mains
from monitor.cleaning.montage import build_montage
from monitor.cleaning.rejection import Judged, find_bad_channels, find_faults
from monitor.cleaning.response import (
    LEAST_RATIO_AFTER_ICA,
    SIGNIFICANCE,
    response_p_value,
    response_ratio,
)
from monitor.cleaning.tms.clean import clean_tms, wide_band
from monitor.cleaning.trials import Cleaned, add_trials, groups_of
from monitor.core.block import Block
from monitor.core.errors import NotMeasurableError
from monitor.core.measurement import Flag
from monitor.core.override import Override
from monitor.core.settings.analysis import Unit
from monitor.core.settings.loading import digest
from monitor.core.settings.schedule import Schedule


def clean(block: Block, schedule: Schedule) -> dict[str, Cleaned]:
    """Clean a block, and give its parts by condition.

    Those are "active", or each phase that was aimed at; and "sham"; or "rest". The pulses of all
    phases are cleaned together, so that they lose the same channels and components.
    """
    recorded, (block, quality) = block, _aligned(block, schedule)
    batches = [
        [index for index, pulse in enumerate(block.pulses) if pulse.sham == sham]
        for sham in (False, True)
    ]
    batches = [batch for batch in batches if not all(block.pulses[i].blank for i in batch)]
    cuts = {
        (number, per): cut
        for number, batch in enumerate(batches)
        for per, cut in _cuts(block, schedule, batch).items()
        if cut.pulses and block.channels and Flag.ARTIFACT_MISSED not in block.flags
    }
    settings = wide_band(schedule.cleaning) if schedule.ica else schedule.cleaning
    made = dict(zip(cuts, cut_epochs(block, list(cuts.values()), settings), strict=True))
    everything: dict[str, Cleaned] = {}
    for number, batch in enumerate(batches):
        parts = _parts(block, schedule, batch, quality)
        override = Override()
        if schedule.ica:
            key = recorded.fingerprint(batch[0])
            override = block.overrides.get(key, override)
            said = digest(asdict(override)) if override != Override() else None
            for part in parts.values():
                numbers = [index + 1 for index in batch]
                part.quality |= {"cleaned_as": key, "override": said, "cleaned_pulses": numbers}
        epochs = {per: made.pop((number, per)) for owner, per in cuts if owner == number}
        _clean_eeg(block, schedule, batch, list(parts.values()), epochs, override)
        for part in parts.values():
            add_muscle(recorded, block, schedule, part)
            _check_response(part, schedule)
        everything |= parts
    return everything


def _aligned(block: Block, schedule: Schedule) -> tuple[Block, dict[str, Any]]:
    settings = schedule.cleaning
    if not settings.align_s or not block.channels:
        return block, {}
    found = align(block, settings.align_s)
    if found is None:
        return block, {"artifact": None}
    flags = block.flags
    if not found.in_reach:
        flags += (Flag.ARTIFACT_MISSED,)
    elif settings.bridge_s and not schedule.ica:  # ICA is there for what outlasts the bridge.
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


def _cuts(block: Block, schedule: Schedule, batch: list[int]) -> dict[Unit, Cut]:
    """Give the epochs that some pulses need, for each unit that the schedule measures."""
    cuts = {}
    for per in get_args(Unit):
        span, window = schedule.epoch(per), schedule.window(per)
        if span and window:
            chosen = [i for i in batch if per == "pulse" or block.pulses[i].leads_train]
            cuts[per] = Cut(chosen, span, window)
    return cuts


def _parts(
    block: Block, schedule: Schedule, batch: list[int], quality: dict[str, Any]
) -> dict[str, Cleaned]:
    """Share a batch's pulses out among their conditions."""
    flags, quality = list(block.flags), dict(quality)
    given = [index for index in batch if not block.pulses[index].blank]
    if schedule.stimulates and block.channels:
        pulses = [block.pulses[index] for index in given]
        if locked := locked_mains(block, pulses, schedule.cleaning.mains_hz):
            flags.append(Flag.MAINS_LOCKED)
            quality["locked_mains_hz"] = locked
    parts: dict[str, Cleaned] = {}
    for index in given:
        pulse = block.pulses[index]
        name = "sham" if pulse.sham else pulse.target or "active" if schedule.stimulates else "rest"
        if name not in parts:
            blanks = [i for i in batch if block.pulses[i].blank and block.pulses[i].target == name]
            parts[name] = Cleaned([], blanks, list(flags), dict(quality))
        parts[name].pulses.append(index)
    for name, part in parts.items():
        is_paired = len(groups_of(block, part)[0]) > 1
        if schedule.events.clockwise and not is_paired and name != "sham":
            part.flags.append(Flag.UNCOMPENSATED)
        part.setup = {
            "channels": sorted(block.channels),
            "sfreq": min(block.sfreq, schedule.cleaning.resample_hz),
            "positions": block.positions is not None,
            "compensated": is_paired,
        }
    return dict(sorted(parts.items()))


def _clean_eeg(
    block: Block,
    schedule: Schedule,
    batch: list[int],
    parts: list[Cleaned],
    made: dict[Unit, Epochs],
    override: Override,
) -> None:
    """Judge channels on the pulses' epochs; trains then use the same channels."""
    whole = build_montage(block.channels, np.arange(len(block.channels)), schedule.channels)
    montage, first = whole, None
    for per, cut in _cuts(block, schedule, batch).items():
        try:
            epochs = _usable(block, made.pop(per, None), per, cut)
            for part in parts if epochs.shortened else ():
                part.setup[f"{per}_epoch_s"] = [round(float(t), 1) for t in epochs.times[[0, -1]]]
            if schedule.ica:
                judged = clean_tms(block, epochs, schedule, schedule.ica, override)
            else:
                judged = _judge(block, schedule, epochs, cut, first.bad if first else None)
            for part in parts if first is None else ():
                _note(block, judged, part)
            first = first or judged
            if not len(judged.good):
                raise NotMeasurableError("no usable channel")
        except NotMeasurableError as error:
            for part in parts:
                part.unusable[per] = str(error)
            continue
        montage = build_montage(block.channels, judged.good, schedule.channels)
        for part in parts:
            add_trials(block, schedule, part, per, judged, (montage, whole), len(parts) == 1)
    for part in parts:
        part.setup["reference"] = montage.reference if block.channels else None
        if block.channels and montage.reference != schedule.channels.reference:
            part.flags.append(Flag.REFERENCE_MISSING)
        if block.channels and "pulse" not in part.trials and Flag.ARTIFACT_MISSED not in part.flags:
            part.flags.append(Flag.TOO_MANY_TRIALS_LOST)


def _usable(block: Block, epochs: Epochs | None, per: Unit, cut: Cut) -> Epochs:
    if not block.channels:
        raise NotMeasurableError("the recording has no EEG channel")
    if Flag.ARTIFACT_MISSED in block.flags:
        raise NotMeasurableError(OUT_OF_REACH)
    if epochs is None or not epochs.data.size:
        span = f"{cut.span[0]:g} to {cut.span[1]:g} s"
        raise NotMeasurableError(f"no {per} has {span} of data around it")
    return epochs


def _judge(
    block: Block, schedule: Schedule, epochs: Epochs, cut: Cut, bad: dict[int, str] | None
) -> Judged:
    pulses = [block.pulses[index] for index in epochs.pulses]
    kinds = [(pulse.blank, pulse.target, pulse.polarity, pulse.intensity) for pulse in pulses]
    calibrated = Flag.UNCALIBRATED not in block.flags
    faults = find_faults(
        epochs, [*kinds], cut.window, schedule.cleaning.bridge_s, schedule.rejection, calibrated
    )
    if bad is None:
        marked = np.isin(block.channels, block.marked_bad)
        bad = find_bad_channels(epochs, faults, marked, schedule.rejection)
    good = np.array([index for index in range(len(block.channels)) if index not in bad], np.intp)
    reasons = dict(zip(epochs.pulses.tolist(), faults.trial_reasons(good), strict=True))
    return Judged(epochs, bad, good, reasons)


def _note(block: Block, judged: Judged, part: Cleaned) -> None:
    part.quality["bad_channels"] = {block.channels[index]: why for index, why in judged.bad.items()}
    part.flags += [Flag.CHANNELS_LOST] * (len(judged.bad) >= len(block.channels) / 4) + judged.flags
    part.quality |= judged.quality
    part.details |= judged.details


def _check_response(part: Cleaned, schedule: Schedule) -> None:
    """Flag a block in which neither the EEG nor the muscle answers."""
    answers = []
    if "pulse" in part.trials and schedule.stimulates:
        trials = part.trials["pulse"]
        start_s, end_s = schedule.rejection.response_window_s
        # The next pulse's artifact is locked too, and is no response.
        end_s = min(end_s, float(np.median(trials.room_s)) - 0.05)
        p_value = response_p_value(trials, (start_s, end_s)) if end_s > start_s else None
        part.quality["response_p"] = p_value
        answers.append(p_value is None or p_value <= SIGNIFICANCE)
        if schedule.ica and p_value is not None:
            part.quality["response_ratio"] = ratio = round(
                response_ratio(trials, (start_s, end_s)), 2
            )
            answers[-1] &= ratio >= LEAST_RATIO_AFTER_ICA
    if "muscle" in part.trials:
        answers.append(part.quality["n_meps"] > 0)
    if answers and not any(answers):
        part.flags.append(Flag.NO_RESPONSE)
