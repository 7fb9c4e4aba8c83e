"""Find the channels that record a muscle."""

from collections import Counter

from monitor.core.settings.emg import LOWEST_RATE_HZ
from monitor.core.settings.schedule import Schedule
from monitor.recordings.channels import Selection, clean_name, find_muscles, is_of_hand
from monitor.recordings.recording import Recording


def select_muscles(recording: Recording, schedule: Schedule) -> Selection | None:
    """Give the signals that may be the schedule's muscle; None if it has none, or wants none."""
    signals = recording.signals
    found = find_muscles([signal.label for signal in signals], schedule.emg)
    if not found or not schedule.window("muscle"):
        return None
    # A sleep lab's chin or leg is no candidate beside a faster channel, or a muscle of the hand.
    found = [index for index in found if signals[index].sfreq >= LOWEST_RATE_HZ] or found
    found = [index for index in found if is_of_hand(signals[index].label)] or found
    sfreq = Counter(signals[index].sfreq for index in found).most_common(1)[0][0]
    found = [index for index in found if signals[index].sfreq == sfreq]
    return Selection(found, tuple(clean_name(signals[i].label) for i in found), sfreq, {})
