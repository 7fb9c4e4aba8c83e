"""Trains of flashes, whether the file marks each flash or only each train."""

from itertools import pairwise

import numpy as np

from monitor.core.errors import RecordingError
from monitor.recordings.events import Event
from monitor.recordings.recording import Recording

_RATE_TOLERANCE = 0.03  # Wider than a lamp's error, narrower than the step to the next usual rate.
_MIN_TRAIN_EPOCH_S = 1.5  # A stored epoch that ends sooner was cut around a flash, not a train.


def flashes(
    recording: Recording, events: list[Event], rate_hz: float, train_s: float, sfreq: float
) -> tuple[list[Event], list[str]]:
    """Give an event for each flash at `rate_hz`, and notes on how they were found."""
    gaps = np.diff([event.at_s for event in events])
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
    expanded = []
    for event, length, gap in zip(events, lengths, [*gaps, np.inf], strict=True):
        segment = recording.segment_at(event.at_s + 0.5 / sfreq)
        for flash in range(max(1, int(min(length, gap) * rate_hz + 1e-6))):
            at_s = event.at_s + flash / rate_hz
            if recording.segment_at(at_s + 0.5 / sfreq) != segment:
                break  # After a gap, the lamp's phase is unknown.
            expanded.append(event._replace(at_s=at_s, leads_train=flash == 0))
    return expanded, [f"each marker is taken as the start of a train at exactly {rate_hz:g} Hz"]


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
        return bool(error_s <= _RATE_TOLERANCE * expected_s + 1 / sfreq)

    return list(filter(fits, runs))
