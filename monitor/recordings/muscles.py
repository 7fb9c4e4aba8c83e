"""Find the channels that record a muscle."""

import re
from collections import Counter
from collections.abc import Sequence

from monitor.core.errors import InputError
from monitor.core.settings.emg import LOWEST_RATE_HZ, Emg
from monitor.core.settings.schedule import Schedule
from monitor.core.text import listing
from monitor.recordings.channels import HAND, Selection, clean_name, contact_key
from monitor.recordings.recording import Recording

_MUSCLE = re.compile(rf"emg|{HAND}", re.IGNORECASE)


def find_muscles(labels: Sequence[str], settings: Emg) -> list[int]:
    """Give the channel that `emg.channel` names; without that, all that are named as muscles."""
    if settings.channel is None:
        return [index for index, label in enumerate(labels) if _MUSCLE.search(clean_name(label))]
    wanted = contact_key(settings.channel)
    return [index for index, label in enumerate(labels) if contact_key(label) == wanted]


def is_of_hand(label: str) -> bool:
    return bool(re.search(HAND, re.sub(r"(?i)[ _:-]*emg[ _:-]*", "", clean_name(label)), re.I))


def find_muscle(labels: Sequence[str], settings: Emg) -> int:
    """Give the one channel that records the muscle."""
    found = find_muscles(labels, settings)
    if len(found) != 1:
        named = f"is called {settings.channel!r}" if settings.channel else "is named as a muscle"
        raise InputError(
            f"{'More than one' if found else 'No'} channel {named}. Set emg.channel to one of "
            f"{listing([labels[index] for index in found] or labels, 30)}."
        )
    return found[0]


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
