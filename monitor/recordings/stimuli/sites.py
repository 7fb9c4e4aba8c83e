"""Where a block's pulses went and how strong they were, as its markers tell."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from monitor.core.block import Stimulation
from monitor.core.settings.schedule import Schedule
from monitor.core.text import UNSTATED
from monitor.recordings.channels import clean_name, contact_key
from monitor.recordings.recording import Recording
from monitor.recordings.stimuli.events import Event


def site_and_dose(event: Event, pooled: Collection[str]) -> tuple[object, object]:
    """Give what two pulses must share to be measured together."""
    site = tuple(map(contact_key, _contacts(event.site))) if event.site else None
    return None if "site" in pooled else site, None if "intensity" in pooled else event.dose


def stimulation(events: Sequence[Event], recording: Recording) -> Stimulation | None:
    """Describe a block's pulses; None if their markers give neither site nor intensity."""
    active = [event for event in events if not event.sham] or events
    by_strength = sorted(active, key=lambda event: (event.intensity or 0, event.dose or ""))
    doses = dict.fromkeys(event.dose for event in by_strength if event.dose)
    written = {event.site for event in active if event.site}
    if not doses and not written:
        return None
    # The channels' own spelling, so that "LA01" and "la1" continue one series.
    names = {contact_key(signal.label): clean_name(signal.label) for signal in recording.signals}
    pairs = {tuple(names.get(contact_key(c), c) for c in _contacts(site)) for site in written}
    return Stimulation(
        ", ".join(sorted("-".join(pair) for pair in pairs)) or UNSTATED,
        ", ".join(doses) or UNSTATED,
        tuple(sorted({contact for pair in pairs for contact in pair})),
    )


def site_notes(given: Stimulation | None, recording: Recording, schedule: Schedule) -> list[str]:
    """Warn where a stimulated contact may have stayed in under another name."""
    if not given or given is recording.stimulation or not schedule.channels.intracranial:
        return []
    known = {contact_key(signal.label) for signal in recording.signals}
    return [
        f"the stimulated contact {contact} is no channel; if it has another name, list that under "
        "channels.exclude"
        for contact in given.contacts
        if contact_key(contact) not in known
    ]


@lru_cache(4096)
def _contacts(site: str) -> tuple[str, ...]:
    """Split "LA1-LA2", "LA2-LA1", "LA1-2" or "L-A1-L-A2" into the same two contacts."""
    names = [name.strip() for name in re.split(r"(?<=\d)\s*[-–/,;]\s*|(?<=\d)\s+", site.strip())]
    shaft = re.sub(r"\d+$", "", names[0])
    names = [shaft + name if name.isdecimal() else name for name in names if name]
    return tuple(sorted(names, key=lambda name: (len(contact_key(name)), contact_key(name))))
