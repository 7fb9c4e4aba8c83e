"""Decide which signals are brain channels, and give them clean names."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from monitor.core.errors import NotARecordingError, RecordingError
from monitor.core.scalp import MASTOIDS, OLD_NAMES
from monitor.core.settings.schedule import Channels
from monitor.core.standard_cap import mri_positions
from monitor.core.text import listing
from monitor.core.units import volts_per
from monitor.recordings.recording import Recording, Signal

_TRIGGER = re.compile(
    r"status|trig(ger)?s?|sti( ?\d+)?|stim|markers?|events?|stim(ulus)? ?code", re.IGNORECASE
)
_NOT_BRAIN = re.compile(
    r"e[ck]g|eog|emg|s[pa]o2|pleth|photic|\$|^(dc|ttl|trig(ger)?|aux|exg)[ _]?\d*$|^(osat|pr)$",
    re.IGNORECASE,
)
HAND = r"^([lr]|left|right)?[ _-]?(fdi|apb|adm|ecr|fcr)([ _-]?([lr]|left|right))?$"
# Intracranial contacts are named freely (LTemp1, BP2), so only scalp recordings lose these.
_NOT_SCALP = re.compile(
    r"co2|resp|pulse|trig|aux|temp|accel|gyro|ppg|gsr|flow|^(hr|loc|roc)$"
    r"|^(erg|bp|chin|chest|abd|thor|snore|batt|counter|sample|index|packet)"
    rf"|{HAND}",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Selection:
    """The brain channels of a recording."""

    signals: list[int]
    names: tuple[str, ...]
    sfreq: float
    left_out: dict[str, str]  # The reason, by label.


def is_trigger(signal: Signal) -> bool:
    """Tell whether a channel's values are event codes."""
    if signal.kind in ("trigger", "other"):
        return signal.kind == "trigger"
    return bool(_TRIGGER.fullmatch(signal.label.strip()))


def clean_name(label: str) -> str:
    """Drop the type and reference that systems add: "EEG Fp1-Ref" and "Fp1." give "Fp1"."""
    name = re.sub(r"^(eeg|pol|seeg|ecog|raw)[ _:.-]+", "", label.strip(), flags=re.IGNORECASE)
    name = re.sub(r"\s*[-:]\s*(ref\d?|le|avg?|car)$", "", name, flags=re.IGNORECASE)
    return name.strip(". ") or label


def contact_key(label: str) -> str:
    """Reduce a name to what tells contacts apart: "POL LA01" and "la 1" both give "la1"."""
    return re.sub(r"[ _-]|(?<!\d)0+(?=\d)", "", clean_name(label).casefold())


def select_channels(recording: Recording, settings: Channels) -> Selection:
    """Choose the signals that enter the features."""
    signals = recording.signals
    excluded = set(map(contact_key, settings.exclude))
    names = {index: clean_name(signal.label) for index, signal in enumerate(signals)}
    left_out = {}

    def drop(indices: list[int], reason: str) -> None:
        for index in indices:
            left_out[signals[index].label] = reason
            del names[index]

    drop([i for i in names if is_trigger(signals[i])], "triggers")
    drop([i for i in names if signals[i].kind == "other"], "not EEG")
    untyped = [i for i in names if signals[i].kind != "contact"]  # MNE calls anything EEG.
    drop([i for i in untyped if _NOT_BRAIN.search(names[i])], "not EEG")
    if any(volts_per(signals[i].unit) for i in names):
        drop([i for i in names if signals[i].unit and not volts_per(signals[i].unit)], "no voltage")
    drop([i for i in names if contact_key(names[i]) in excluded], "excluded by the schedule")
    if recording.stimulation:
        stimulated = set(map(contact_key, recording.stimulation.contacts))
        drop([i for i in names if contact_key(names[i]) in stimulated], "stimulated")
    if {"eeg", "contact"} <= {signals[i].kind for i in names}:
        other, why = ("eeg", "scalp EEG") if settings.intracranial else ("contact", "intracranial")
        drop([i for i in names if signals[i].kind == other], why)
    if not settings.intracranial and all(signals[i].kind != "contact" for i in names):
        drop([i for i in names if _NOT_SCALP.search(names[i])], "not EEG")
        standard = _standard_names(names)
        if len(standard) > 0.6 * len(names):
            drop([i for i in names if i not in standard], "not a scalp position")
            names = standard
            drop(
                [i for i in names if contact_key(names[i]) in excluded], "excluded by the schedule"
            )
    if not names:
        found = f"only {listing(left_out)}" if signals else "annotations only"
        cause = "it has no EEG channel: " * (not recording.holds)
        raise NotARecordingError(f"{recording.name}: {cause}it holds {recording.holds or found}.")
    sfreq = Counter(signals[i].sfreq for i in names).most_common(1)[0][0]
    drop([i for i in names if signals[i].sfreq != sfreq], f"not sampled at {sfreq:g} Hz")
    drop(_copies(recording, names, sfreq), "a copy of another channel")
    # Namesakes are numbered, so that no reference or position is taken from the wrong one.
    totals, seen, unique = Counter(names.values()), Counter[str](), []
    for name in names.values():
        seen[name] += 1
        unique.append(name if totals[name] == 1 else f"{name}#{seen[name]}")
    twice = [name for pair in MASTOIDS for name in pair if totals[name] > 1]
    if twice and settings.reference == "mastoids":
        raise RecordingError(
            f"{recording.name}: two channels are called {twice[0]}, and the schedule's reference "
            "needs it. Rename one in the export, or choose another channels.reference."
        )
    return Selection(list(names), tuple(unique), sfreq, left_out)


def _copies(recording: Recording, names: dict[int, str], sfreq: float) -> list[int]:
    """Find channels that were exported twice. They would pass for perfect coherence."""
    totals, stop = Counter(names.values()), round(min(recording.stored_s, 5) * sfreq)
    seen, copies = set(), []
    for index in (i for i, name in names.items() if totals[name] > 1 and stop):
        samples = recording.read([index], 0, stop)
        if (key := (names[index], samples.tobytes())) in seen and len(np.unique(samples)) > 2:
            copies.append(index)
        seen.add(key)
    return copies


def _standard_names(names: dict[int, str]) -> dict[int, str]:
    """Give the 10-05 spelling of the names that have one."""
    spellings = {name.casefold(): name for name in mri_positions()}
    bare = {i: re.sub(r"\s*[-:]\s*[am][12]$", "", name.casefold()) for i, name in names.items()}
    found = {index: spellings[name] for index, name in bare.items() if name in spellings}
    present = set(found.values())
    renamed = {old: new for old, new in OLD_NAMES.items() if new not in present}
    return {index: renamed.get(name, name) for index, name in found.items()}
