"""Choose the markers that are stimuli."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from monitor.core.errors import RecordingError
from monitor.core.settings.phase import BLANK, TARGET_DEG
from monitor.core.settings.schedule import Events
from monitor.core.text import listing
from monitor.recordings.channels import clean_name
from monitor.recordings.recording import Marker, Recording, is_bad_span
from monitor.recordings.stimuli.triggers import channel_markers, coded_markers

FROM_ARTIFACTS = "from-artifacts"  # Not "artifact", which is a common annotation.
DOUBLED_S = 0.012  # Closer markers are one stimulus. Flashes at 60 Hz are 17 ms apart.
_CODE = re.compile(r"(?:s ?)?0*(\d+)(?:\.0*)?")
_HOUSEKEEPING = re.compile(r"bad([ _].*)?|syncstatus/.*|time 0.*|dc correction.*|impedance")
_SITE = r"[a-z][a-z']* ?\d+ ?- ?(?:[a-z][a-z']* ?)?\d+"
_AIMED = re.compile(rf" ?@({'|'.join(TARGET_DEG)})$")


class Event(NamedTuple):
    """A marker that is a stimulus."""

    at_s: float
    duration_s: float = 0.0
    polarity: int = 0
    intensity: float | None = None
    sham: bool = False
    leads_train: bool = False
    site: str | None = None
    dose: str | None = None
    target: str = ""
    blank: bool = False


@lru_cache(4096)
def label_key(label: str) -> str:
    """Reduce a label to what matters: "S 1", "S  1", "Stimulus/S  1" and "1" all give "1"."""
    key = re.sub(r"^(stimulus|comment) ?/ ?", "", " ".join(label.casefold().split()))
    code = _CODE.fullmatch(key)
    return code[1] if code else key


def all_markers(recording: Recording, *, with_codes: bool = True) -> list[Marker]:
    """Give the file's markers and its trigger codes, without the recorder's housekeeping."""
    markers = [*recording.markers, *(coded_markers(recording) if with_codes else ())]
    return sorted(
        (marker for marker in markers if not _HOUSEKEEPING.fullmatch(label_key(marker.label))),
        key=lambda marker: marker.at_s,
    )


def bad_spans(recording: Recording) -> list[Marker]:
    """Give the stretches that somebody marked as bad, in MNE or BrainVision Analyzer."""
    return [marker for marker in recording.markers if marker.duration_s > 0 and is_bad_span(marker)]


def by_label(markers: Sequence[Marker]) -> dict[str, list[Marker]]:
    """Group markers under the first spelling of their label, the most frequent first."""
    groups: dict[str, list[Marker]] = {}
    for marker in markers:
        groups.setdefault(label_key(marker.label), []).append(marker)
    ranked = sorted(groups.values(), key=len, reverse=True)
    return {" ".join(group[0].label.split()): group for group in ranked}


def are_plain_codes(markers: Sequence[Marker]) -> bool:
    return bool(markers) and all(label_key(marker.label).isdecimal() for marker in markers)


def choose_events(
    recording: Recording, settings: Events, wanted: Sequence[str]
) -> tuple[list[Event], list[str]]:
    """Give the stimuli in order, and notes on how they were chosen.

    They are the `wanted` labels, codes or channels; else the schedule's labels; else every marker,
    if all are plain codes.
    """
    markers = all_markers(recording, with_codes=_needs_codes(recording, settings, wanted))
    if wanted:
        chosen = [m for label in wanted for m in _named(recording, markers, label, settings)]
    else:
        chosen = [marker for marker in markers if as_event(marker, settings)]
        if not chosen and are_plain_codes(markers):
            chosen = markers
        if not chosen:
            raise _refusal(recording, markers, "cannot tell which markers are the stimuli")
    if wanted and any(_AIMED.search(label_key(marker.label)) for marker in chosen):
        chosen += [m for m in markers if (own := as_event(m, Events())) and own.blank]
    events: list[Event] = []
    for marker in sorted(chosen, key=lambda marker: marker.at_s):
        event = as_event(marker, settings) or _event(marker)
        if not events or event.at_s - events[-1].at_s > DOUBLED_S:
            events.append(event)
        elif event.polarity or event.sham or event.site or event.dose:  # It says more.
            events[-1] = event._replace(at_s=events[-1].at_s)
    notes = []
    if not wanted and len(labels := by_label(chosen)) > 1 and are_plain_codes(chosen):
        notes.append(f"the markers {listing(labels)} are pooled; --event chooses among them")
    if merged := len(chosen) - len(events):
        notes.append(f"{merged} doubled markers were merged")
    return events, notes


def _needs_codes(recording: Recording, settings: Events, wanted: Sequence[str]) -> bool:
    """A trigger channel costs a pass over the whole file, which named markers can spare."""
    keys = {label_key(label) for label in wanted or settings.all_labels}
    if any(key.isdecimal() for key in keys):
        return True
    if wanted:
        return not keys <= {label_key(marker.label) for marker in recording.markers}
    return not any(as_event(marker, settings) for marker in recording.markers)


def as_event(marker: Marker, settings: Events) -> Event | None:
    """Read a marker by the schedule's labels, which a site and an intensity may follow.

    Such as "cw 54" or "pulse LA1-LA2 2 mA". A phase that was aimed at comes last: "tms @random".
    """
    key, target = label_key(marker.label), ""
    if aimed := _AIMED.search(key):
        key, target = key[: aimed.start()], aimed[1]
        if key == BLANK:
            return Event(marker.at_s, target=target, blank=True)
    roles = [
        (settings.sham, 0, True),
        (settings.clockwise, 1, False),
        (settings.anticlockwise, -1, False),
        (settings.labels, 0, False),
    ]
    for labels, polarity, sham in roles:
        for label in map(label_key, labels):
            # Without a unit, "flash 20" may well be another stimulus.
            unit = " ?(%|ma)" + "?" * bool(polarity or sham)
            detail = rf"(?:[ /_:]+({_SITE}))?(?:[ /_:,-]+(\d+(?:[.,]\d+)?){unit})?"
            if key.startswith(label) and (match := re.fullmatch(detail, key[len(label) :])):
                event = _event(marker)._replace(polarity=polarity, sham=sham, target=target)
                if match[1]:
                    event = event._replace(site=match[1].upper())
                if match[2]:
                    intensity = float(match[2].replace(",", "."))
                    dose = f"{intensity:g} {'mA' if match[3] == 'ma' else '%'}"
                    event = event._replace(intensity=intensity, dose=dose)
                return event
    return None


def _event(marker: Marker) -> Event:
    number = re.match(r"\d+(\.\d+)?", marker.dose or "")
    intensity = float(number[0]) if number else None
    return Event(marker.at_s, marker.duration_s, 0, intensity, site=marker.site, dose=marker.dose)


def _named(
    recording: Recording, markers: list[Marker], label: str, settings: Events
) -> list[Marker]:
    wanted = label_key(label)
    # "cw" stands for "cw 54" too.
    alone = (
        Events(clockwise=(label,)) if wanted in map(label_key, settings.all_labels) else Events()
    )

    def answers(marker: Marker) -> bool:
        keys = [marker.label, *marker.label.split("/")] if recording.epoched else [marker.label]
        is_kind = as_event(marker, alone) and as_event(marker, settings)
        return wanted in map(label_key, keys) or bool(is_kind)

    found = list(filter(answers, markers))
    found = found or [m for m in markers if m.code and label_key(m.code) == wanted]
    channels = [
        index
        for index, signal in enumerate(recording.signals)
        if clean_name(signal.label).casefold() == clean_name(label).casefold()
    ]
    if not found and len(channels) > 1:
        raise RecordingError(
            f"{recording.name}: {len(channels)} channels are called {label!r}, so it is unknown "
            "which holds the triggers. Rename one in the export."
        )
    if not found and channels:
        found = channel_markers(recording, channels[0])
    if not found:
        cause = f"channel {label!r} shows no pulses" if channels else f"there is no event {label!r}"
        raise _refusal(recording, markers, cause)
    return found


def _refusal(recording: Recording, markers: list[Marker], cause: str) -> RecordingError:
    counts = [f"{label!r} ({len(group)})" for label, group in by_label(markers).items()]
    if not counts:
        return RecordingError(
            f"{recording.name}: {cause}; the file has no markers. If a channel holds the "
            "triggers, name it with --event. If the pulses left artifacts, give --event "
            f"{FROM_ARTIFACTS}. For EEG without stimuli, use --schedule rest."
        )
    return RecordingError(
        f"{recording.name}: {cause}. The file has {listing(counts, 20)}. Choose with --event."
    )
