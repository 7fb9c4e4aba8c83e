"""A patient's attacks, and the time for which the diary was kept."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from monitor.core.clock import to_utc


class Attack(NamedTuple):
    """An onset, at `earliest` if its time is known and else somewhere before `latest`."""

    earliest: datetime
    latest: datetime
    keeps_open: bool = True  # It is from a running list, so silence after it means no attack.

    @classmethod
    def at(cls, when: date | datetime, zone: ZoneInfo, *, keeps_open: bool = True) -> "Attack":
        """Make an attack from a time, or from a date, which is not an attack at midnight."""
        return cls(*extent(when, zone), keeps_open)

    def onset(self, zone: ZoneInfo) -> date | datetime:
        """Give the time, or the local date if that is all that is known."""
        if self.earliest == self.latest:
            return self.earliest
        return (self.earliest + (self.latest - self.earliest) / 2).astimezone(zone).date()


class Span(NamedTuple):
    """Time in which every attack was written down."""

    start: datetime
    end: datetime
    implied: bool = False  # Nobody said so: it runs from a list's first entry to its last.


@dataclass(frozen=True)
class Diary:
    attacks: tuple[Attack, ...] = ()
    spans: tuple[Span, ...] = ()


def extent(when: date | datetime, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """Give a moment twice, or a local day's start and end, in UTC."""
    if isinstance(when, datetime):
        return to_utc(when, zone), to_utc(when, zone)
    midnight = datetime.combine(when, time())
    return to_utc(midnight, zone), to_utc(midnight + timedelta(days=1), zone)


def joined(spans: list[Span]) -> list[Span]:
    """Merge the spans of each kind that touch or overlap."""
    merged: list[Span] = []
    for span in sorted(spans, key=lambda each: (each.implied, each.start)):
        if merged and merged[-1].implied == span.implied and span.start <= merged[-1].end:
            merged[-1] = merged[-1]._replace(end=max(merged[-1].end, span.end))
        else:
            merged.append(span)
    return sorted(merged)
