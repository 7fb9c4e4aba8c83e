"""The average responses of a file: cleaned here from a recording, or taken as MNE saved them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import mne
import numpy as np

from monitor.cleaning.clean import clean
from monitor.cleaning.trials import Cleaned
from monitor.core.block import Block
from monitor.core.errors import InputError, RecordingError
from monitor.core.measurement import Flag
from monitor.core.numerics.sampling import Window
from monitor.core.settings.schedule import Schedule
from monitor.core.text import listing
from monitor.recordings import limits
from monitor.recordings.blocks import Reading, cut_blocks
from monitor.recordings.channels import clean_name, select_channels
from monitor.recordings.formats.readers import open_recording, reading
from monitor.research.imaging.electrodes import Channel
from monitor.research.imaging.sources import BASELINE_S, WINDOW_S, Response
from monitor.service.pipeline import load_schedule

_SCHEDULE = "tms-evoked"
_MIN_SPACING_S = 0.3 - BASELINE_S[0]  # Else the baseline holds the response to the pulse before.


@dataclass(frozen=True)
class Average:
    """One block's response, or the reason that it has none."""

    response: Response | None
    reason: str | None = None
    block: int = 1
    condition: str = "active"  # Or the phase that its pulses were aimed at.
    start: datetime | None = None
    site: str | None = None
    flags: Sequence[Flag] = ()
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Responses:
    channels: list[Channel]
    averages: Iterable[Average]
    is_fif: bool
    schedule: str | None = None  # That cleans them.
    notes: list[str] = field(default_factory=list)


def read_responses(
    path: Path, schedule: str | None, rate_hz: float | None, options: Reading
) -> Responses:
    """Take an evoked file as it is, and epochs too unless a schedule is named; else clean."""
    is_fif, kind = bool(re.search(r"\.fif(\.gz)?$", path.name, re.IGNORECASE)), None
    if is_fif and path.is_file():
        with reading(str(path)):
            kind = mne.what(path)
    if kind == "evoked" or (kind == "epochs" and schedule is None):
        for flag, value in (
            ("--schedule", schedule),
            ("--rate", rate_hz),
            ("--unit", options.unit),
        ):
            if value is not None:
                raise InputError(
                    f"{path}: it is taken as clean, so {flag} does not apply. Omit it."
                )
        with reading(str(path)):
            return _as_saved(path, kind, options.events)
    plan = load_schedule(schedule or _SCHEDULE, rate_hz)
    if not plan.stimulates or plan.channels.intracranial or plan.channels.reference == "bipolar":
        raise InputError(
            f"Schedule {plan.name} gives no evoked response on the scalp, against one reference. "
            f"Use one that does, such as {_SCHEDULE}."
        )
    recording = open_recording(path)
    with reading(recording.name):
        selection = select_channels(recording, plan.channels)
    signals = [recording.signals[index] for index in selection.signals]
    if any(signal.kind == "contact" for signal in signals):
        raise RecordingError(f"{path}: its channels are intracranial. Give scalp EEG.")
    channels = [
        Channel(name, signal.label, signal.position)
        for name, signal in zip(selection.names, signals, strict=True)
    ]
    return Responses(
        channels, _cleaned(cut_blocks(recording, plan, options), plan), is_fif, plan.name
    )


def _cleaned(blocks: Iterable[Block], schedule: Schedule) -> Iterator[Average]:
    for number, block in enumerate(blocks, 1):
        site = block.stimulation.site if block.stimulation else None
        about = Average(None, None, number, "active", block.start, site, block.flags, block.notes)
        gaps_s = np.diff([pulse.time_s for pulse in block.pulses if not pulse.blank])
        spacing_s = float(np.median(gaps_s)) if len(gaps_s) and not block.epoched else np.inf
        if spacing_s < _MIN_SPACING_S:
            reason = f"its pulses are {spacing_s:.2f} s apart, which leaves no quiet baseline"
            yield replace(about, reason=reason)
            continue
        parts = {name: part for name, part in clean(block, schedule).items() if name != "sham"}
        if not parts:
            yield replace(about, reason="it has only sham pulses")
        bridge_s = schedule.cleaning.bridge_s or (0, 0)
        window_s = max(WINDOW_S[0], bridge_s[1]), min(WINDOW_S[1], spacing_s - 0.05)
        for condition, part in parts.items():
            yield _of_part(replace(about, condition=condition, flags=part.flags), part, window_s)


def _of_part(about: Average, part: Cleaned, window_s: Window) -> Average:
    if (trials := part.trials.get("pulse")) is None:
        reason = part.unusable.get("pulse", "the schedule cuts no epoch around each pulse")
        return replace(about, reason=reason)
    size = 2 if part.setup["compensated"] else 1  # A trial of paired polarities is a sum.
    data, count = trials.data / np.float32(size), size * len(trials.data)
    response = Response(data, trials.sfreq, trials.tmin, trials.channels, count, window_s)
    return replace(about, response=response)


def _as_saved(path: Path, kind: str, events: Sequence[str]) -> Responses:
    limits.check_size(path, limits.LOADED_BYTES)
    saved = _evoked(path, events) if kind == "evoked" else _epochs(path, events)
    good = mne.pick_types(saved.info, eeg=True, exclude="bads")
    if not len(good):
        raise RecordingError(f"{path}: it has no good scalp EEG channel. Give one that has.")
    labels = [saved.ch_names[index] for index in good]
    names = list(map(clean_name, labels))
    names = names if len(set(names)) == len(names) else labels
    places = (saved.info["chs"][index]["loc"][:3] for index in good)
    data = saved.get_data(good).reshape(-1, len(good), len(saved.times))
    n_trials = saved.nave if kind == "evoked" else len(data)
    response = Response(data, saved.info["sfreq"], saved.times[0], names, int(n_trials))
    note = "the epochs are taken as clean; with --schedule they would be cleaned first"
    channels = list(map(Channel, names, labels, places))
    return Responses(channels, [Average(response)], True, None, [note] * (kind == "epochs"))


def _evoked(path: Path, events: Sequence[str]) -> Any:
    averages = [each for each in mne.read_evokeds(path) if each.kind == "average"]
    chosen = [each for each in averages if not events or each.comment in events]
    if len(chosen) != 1:
        raise RecordingError(
            f"{path}: it holds the averages {listing(repr(each.comment) for each in averages)}. "
            "Name one of them with --event."
        )
    return chosen[0]


def _epochs(path: Path, events: Sequence[str]) -> Any:
    epochs = mne.read_epochs(path)
    held = {label: code for label, code in epochs.event_id.items() if code in epochs.events[:, 2]}
    if not held:
        raise RecordingError(f"{path}: all its epochs were dropped. Give a file that has some.")
    codes = [
        [code for label, code in held.items() if event in (label, str(code), *label.split("/"))]
        for event in events
    ]
    if not all(codes) or (not events and len(held) > 1):
        raise RecordingError(
            f"{path}: it holds epochs of {listing(map(repr, held))}. Name those to average "
            "with --event."
        )
    return epochs[np.isin(epochs.events[:, 2], np.concatenate(codes))] if events else epochs
