"""Trains of flashes, whether the file marks each flash or only each train."""

import numpy as np

from monitor.core.errors import RecordingError
from monitor.recordings.events import Event
from monitor.recordings.recording import Recording

_RATE_TOLERANCE = 0.08  # Wider than a lamp's error, narrower than the step to the next usual rate.


def flashes(
    recording: Recording, events: list[Event], rate_hz: float, train_s: float, sfreq: float
) -> tuple[list[Event], list[str]]:
    """Give an event for each flash at `rate_hz`, and notes on how they were found."""
    gaps = np.diff([event.at_s for event in events])
    in_step = np.abs(gaps - 1 / rate_hz) <= _RATE_TOLERANCE / rate_hz + 1 / sfreq
    if in_step.sum() >= 3:
        follows, precedes = np.append(False, in_step), np.append(in_step, False)
        kept = [
            event._replace(leads_train=not follows[index])
            for index, event in enumerate(events)
            if follows[index] or precedes[index]
        ]
        others = len(events) - len(kept)
        return kept, [f"{others} flashes at other rates are left out"] * bool(others)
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
