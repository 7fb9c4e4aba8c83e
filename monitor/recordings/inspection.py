"""What a recording holds, and which schedule and event would fit it."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from monitor.core.errors import InputError, NotARecordingError, RecordingError
from monitor.core.settings.emg import Emg
from monitor.core.settings.schedule import Channels, Schedule
from monitor.recordings.channels import Selection, select_channels
from monitor.recordings.formats.readers import files_within, open_recording, reading
from monitor.recordings.muscles import find_muscles
from monitor.recordings.positions import positions
from monitor.recordings.recording import Marker, Recording
from monitor.recordings.stimuli.events import (
    DOUBLED_S,
    FROM_ARTIFACTS,
    all_markers,
    are_plain_codes,
    as_event,
    by_label,
)
from monitor.recordings.stimuli.triggers import channel_markers, coded_markers
from monitor.recordings.units import is_calibrated, scales

_MIN_STIMULI = 8
_PULSE_LINE = re.compile(r"photic|ttl|trig|stim", re.IGNORECASE)


@dataclass(frozen=True)
class EventSummary:
    label: str
    count: int
    median_interval_s: float | None


@dataclass(frozen=True)
class Suggestion:
    schedule: str
    why: str
    event: str | None = None
    rate_hz: float | None = None


@dataclass(frozen=True)
class Inspection:
    file: str
    format: str
    start: datetime | None
    duration_s: float
    n_segments: int
    sfreq: float | None
    channels: tuple[str, ...]
    left_out: dict[str, str]
    events: list[EventSummary]
    suggestions: list[Suggestion]
    notes: list[str]
    needs_unit: bool = False


def first_recording(folder: Path) -> Recording:
    """Open the first file in a folder that holds signals."""
    for path in files_within(folder, lambda _: None):
        with suppress(InputError):
            if (recording := open_recording(path)).signals:
                return recording
    raise InputError(f"{folder}: no file in it can be read as a recording. Give one to see why.")


def inspect_recording(recording: Recording, schedules: list[Schedule]) -> Inspection:
    """Describe a recording. Names and birth dates in its header are not read."""
    with reading(recording.name):
        markers = all_markers(recording)
        for index, signal in enumerate(recording.signals):
            if _PULSE_LINE.search(signal.label) and not coded_markers(recording, [index]):
                markers += channel_markers(recording, index)
    events = [
        EventSummary(name, len(each), _interval(each)) for name, each in by_label(markers).items()
    ]
    basics = (
        recording.name,
        recording.format,
        recording.start,
        recording.stored_s,
        len(recording.segments),
    )
    has_contacts = any(signal.kind == "contact" for signal in recording.signals)
    try:
        with reading(recording.name):
            selection = select_channels(recording, Channels(intracranial=has_contacts))
    except NotARecordingError as error:
        muscles = find_muscles([signal.label for signal in recording.signals], Emg())
        motor = [Suggestion("tms-motor", "it holds EMG")] * bool(muscles and markers)
        return Inspection(*basics, None, (), {}, events, motor, [_cause(error, recording)])
    on_scalp = not has_contacts and positions(recording, selection) is not None
    unfit = [s.name for s in schedules if (on_scalp if s.channels.intracranial else has_contacts)]
    doubts = _unit_doubts(recording, selection)
    return Inspection(
        *basics,
        selection.sfreq,
        selection.names,
        selection.left_out,
        events,
        _suggest(markers, selection.sfreq, schedules, unfit),
        [*recording.notes, *doubts],
        bool(doubts),
    )


def _cause(error: InputError, recording: Recording) -> str:
    return str(error).removeprefix(f"{recording.name}: ")


def _unit_doubts(recording: Recording, selection: Selection) -> list[str]:
    total = round(recording.stored_s * selection.sfreq)
    try:
        with reading(recording.name):
            samples = list(range(0, total, max(1, total // 15))) or [0]
            is_calibrated(recording, selection, scales(recording, selection, None), samples, None)
    except RecordingError as error:
        if "--unit" not in str(error):
            raise
        return [_cause(error, recording)]
    return []


def _interval(markers: list[Marker]) -> float | None:
    gaps = np.diff([marker.at_s for marker in markers])
    return round(float(np.median(gaps)), 4) if len(gaps) else None


def _suggest(
    markers: list[Marker], sfreq: float, schedules: list[Schedule], unfit: list[str]
) -> list[Suggestion]:
    """Judge by the markers' labels and spacing. A file does not say what its stimulus was."""
    # A schedule that knows the labels needs no --event, and then keeps sites and doses apart.
    named = [
        each
        for schedule in schedules
        if (own := [marker for marker in markers if as_event(marker, schedule.events)])
        for each in _fitting(own, sfreq)
        if each.schedule == schedule.name
    ]
    chosen, event = markers, None
    if markers and not are_plain_codes(markers):
        event, chosen = next(iter(by_label(markers).items()))
    is_enough = len(chosen) >= _MIN_STIMULI
    others = [replace(each, event=event) for each in _fitting(chosen, sfreq) if is_enough]
    for found in (named, others):
        if found:
            return [each for each in found if each.schedule not in unfit] or found
    unmarked = [
        Suggestion(name, f"if {kind} pulses left artifacts but no markers", FROM_ARTIFACTS)
        for name, kind, least_hz in [
            ("ieeg-probe", "intracranial", 500),
            ("tms-probe", "TMS", 1000),
        ]
        if sfreq >= least_hz and name not in unfit
    ]
    return [Suggestion("rest", "there are too few markers for a block of stimuli"), *unmarked]


def _fitting(markers: list[Marker], sfreq: float) -> list[Suggestion]:
    gaps = np.diff(sorted(marker.at_s for marker in markers))
    gaps = gaps[gaps > DOUBLED_S]
    interval_s = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else np.inf
    if interval_s < 0.3:
        rate_hz = round(1 / gaps[np.abs(gaps / interval_s - 1) < 0.3].mean())
        why = f"the markers come at about {rate_hz} Hz"
        return [Suggestion("photic-6hz", why, rate_hz=None if rate_hz == 6 else rate_hz)]
    are_pulses = len(markers) >= _MIN_STIMULI
    are_sparse = are_pulses and interval_s >= 0.9
    options = [
        ("photic-6hz", "if each marker starts a train of 5 s", interval_s >= 5),
        ("sensory-steady", "if each marker starts a train of 2 s", interval_s >= 2),
        ("ieeg-probe", "if they are intracranial pulses", are_sparse and sfreq >= 500),
        ("tms-probe", "if they are TMS pulses", are_sparse and sfreq >= 1000),
        (
            "tms-evoked",
            "if they are TMS pulses, to clean by ICA",
            interval_s >= 3 and sfreq >= 1000,
        ),
        ("visual-evoked", "if they are single visual stimuli", are_pulses),
    ]
    return [Suggestion(name, why) for name, why, fits in options if fits]
