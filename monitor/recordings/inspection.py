"""What a recording holds, and which schedule and event would fit it."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from monitor.core.errors import NotARecordingError
from monitor.core.schedule import Channels, Schedule
from monitor.recordings.channels import select_channels
from monitor.recordings.events import all_markers, are_plain_codes, as_event, by_label
from monitor.recordings.formats import reading
from monitor.recordings.recording import Marker, Recording
from monitor.recordings.triggers import channel_markers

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


def inspect_recording(recording: Recording, schedules: list[Schedule]) -> Inspection:
    """Describe a recording. Names and birth dates in its header are not read."""
    with reading(recording.name):
        markers = all_markers(recording)
        for index, signal in enumerate(recording.signals):
            if _PULSE_LINE.search(signal.label) and not markers:
                markers = channel_markers(recording, index)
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
    try:
        selection = select_channels(recording, Channels())
    except NotARecordingError as error:
        note = str(error).removeprefix(f"{recording.name}: ")
        return Inspection(*basics, None, (), {}, events, [], [note])
    return Inspection(
        *basics,
        selection.sfreq,
        selection.names,
        selection.left_out,
        events,
        suggestions=_suggest(markers, events, selection.sfreq, schedules),
        notes=list(recording.notes),
    )


def _interval(markers: list[Marker]) -> float | None:
    gaps = np.diff([marker.at_s for marker in markers])
    return round(float(np.median(gaps)), 4) if len(gaps) else None


def _suggest(
    markers: list[Marker], events: list[EventSummary], sfreq: float, schedules: list[Schedule]
) -> list[Suggestion]:
    """Judge by the markers' labels and spacing. A file does not say what its stimulus was."""
    chosen, event = markers, None
    if not are_plain_codes(markers) and events:
        event = events[0].label
        chosen = by_label(markers)[event]
    interval_s = _interval(chosen) or 0.0
    named = {
        schedule.name
        for schedule in schedules
        if any(as_event(marker, schedule.events) for marker in chosen[:1])
    }
    if len(chosen) < _MIN_STIMULI and not named:
        return [Suggestion("rest", "there are too few markers for a block of stimuli")]
    if 0 < interval_s < 0.3:
        rate_hz = round(1 / interval_s)
        why = f"the markers come at about {rate_hz} Hz"
        return [Suggestion("photic-6hz", why, event, None if rate_hz == 6 else rate_hz)]
    options = [
        ("photic-6hz", "if each marker starts a train of 5 s", interval_s >= 5 or len(chosen) == 1),
        ("sensory-steady", "if each marker starts a train of 2 s", interval_s >= 2),
        ("ieeg-probe", "if they are intracranial pulses", interval_s >= 0.9 and sfreq >= 500),
        ("tms-probe", "if they are TMS pulses", interval_s >= 0.9 and sfreq >= 1000),
        ("visual-evoked", "if they are single visual stimuli", len(chosen) >= _MIN_STIMULI),
    ]
    fitting = [Suggestion(name, why, event) for name, why, fits in options if fits]
    return [each for each in fitting if each.schedule in named] or fitting
