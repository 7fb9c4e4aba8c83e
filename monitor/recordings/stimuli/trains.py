"""Trains of flashes, whether the file marks each flash or only each train."""

from itertools import pairwise

import numpy as np

from monitor.core.errors import RecordingError
from monitor.recordings import limits
from monitor.recordings.channels import Selection
from monitor.recordings.recording import Recording
from monitor.recordings.stimuli.events import Event
from monitor.recordings.stimuli.lamp import TOLERANCE, true_rate

_MIN_TRAIN_EPOCH_S = 1.5  # A stored epoch that ends sooner was cut around a flash, not a train.


def flashes(
    recording: Recording, events: list[Event], rate_hz: float, train_s: float, selection: Selection
) -> tuple[list[Event], list[str]]:
    """Give an event for each flash at `rate_hz`, and notes on how they were found."""
    gaps, sfreq = np.diff([event.at_s for event in events]), selection.sfreq
    if runs := _runs(recording, events, rate_hz, sfreq):
        kept = [
            events[index]._replace(leads_train=index == run[0]) for run in runs for index in run
        ]
        others = len(events) - len(kept)
        return kept, [f"{others} flashes at other rates are left out"] * bool(others)
    epoch_s = recording.segments[0].duration_s
    if recording.epoched and epoch_s - events[0].at_s % epoch_s < _MIN_TRAIN_EPOCH_S:
        return events, ["each epoch is taken as one flash"]
    # A duration of less than two periods is that of the trigger, not of the train.
    lengths = [e.duration_s if e.duration_s >= 2 / rate_hz else train_s for e in events]
    if len(gaps) and not recording.epoched and np.median(gaps) < 0.95 * np.median(lengths):
        raise RecordingError(
            f"{recording.name}: its markers are {np.median(gaps):.3g} s apart, which fits neither "
            f"flashes at {rate_hz:g} Hz nor trains of {train_s:g} s. Give --rate, or another "
            "schedule."
        )
    trains = []
    for event, length, gap in zip(events, lengths, [*gaps, np.inf], strict=True):
        if (home := recording.segment_at(event.at_s + 0.5 / sfreq)) is not None:
            # After a gap, the lamp's phase is unknown.
            end_s = recording.segments[home].at_s + recording.segments[home].duration_s
            trains.append((event, min(length, gap), end_s - event.at_s))
    spans = [(event.at_s, min(length, left_s)) for event, length, left_s in trains]
    limits.check(recording.name, sum(s for _, s in spans) * rate_hz, limits.MARKERS, "flashes")
    found_hz = true_rate(recording, selection, spans, rate_hz) if spans else None
    actual_hz = found_hz or rate_hz
    expanded = [
        event._replace(at_s=event.at_s + flash / actual_hz, leads_train=flash == 0)
        for event, length, left_s in trains
        for flash in range(max(1, int(length * rate_hz + 1e-6)))
        if flash / actual_hz < min(length, left_s - 0.5 / sfreq)
    ]
    if found_hz is None:
        check = "the EEG shows no clear line that would confirm this rate"
    elif found_hz == rate_hz:
        check = "the EEG agrees with this rate"
    else:
        check = f"the EEG follows this rate, not {rate_hz:g} Hz"
    return expanded, [
        f"each marker is taken as the start of a train at {actual_hz:.4g} Hz; {check}"
    ]


def _runs(recording: Recording, events: list[Event], rate_hz: float, sfreq: float) -> list[range]:
    """Give the runs of markers that come at the rate. One gap cannot tell 15 from 16 Hz."""
    times = np.array([event.at_s for event in events])
    for index, event in enumerate(events):  # Stored epochs may overlap in time.
        if (home := recording.segment_at(event.at_s)) is not None:
            times[index] += recording.segments[home].time_s - recording.segments[home].at_s
    in_step = np.abs(np.diff(times) - 1 / rate_hz) <= 0.2 / rate_hz + 1 / sfreq
    edges = [0, *(np.flatnonzero(~in_step) + 1).tolist(), len(events)]
    runs = [range(first, stop) for first, stop in pairwise(edges) if stop - first >= 4]

    def fits(run: range) -> bool:
        expected_s = (len(run) - 1) / rate_hz
        error_s = abs(times[run[-1]] - times[run[0]] - expected_s)
        return bool(error_s <= TOLERANCE * expected_s + 1 / sfreq)

    return list(filter(fits, runs))
