"""A patient's attacks, and the time for which the diary was kept."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from enum import StrEnum
from typing import NamedTuple
from zoneinfo import ZoneInfo

from monitor.core.clock import is_ambiguous, parse_time, to_utc
from monitor.core.errors import InputError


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


class Cover(StrEnum):
    STATED = "stated"  # Every attack in it was written down.
    IMPLIED = "implied"  # Likewise, judging by a list's first and last entry.
    UNKNOWN = "unknown"  # The diary was not kept.


class Span(NamedTuple):
    """A time about which the diary makes one claim."""

    start: datetime
    end: datetime
    kind: Cover = Cover.STATED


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
    for span in sorted(spans, key=lambda each: (each.kind, each.start)):
        if merged and merged[-1].kind == span.kind and span.start <= merged[-1].end:
            merged[-1] = merged[-1]._replace(end=max(merged[-1].end, span.end))
        else:
            merged.append(span)
    return sorted(merged)


def without(spans: list[Span], cut: Span) -> list[Span]:
    """Take a time out of spans."""
    heads = [span._replace(end=min(span.end, cut.start)) for span in spans]
    tails = [span._replace(start=max(span.start, cut.end)) for span in spans]
    return [span for span in heads + tails if span.start < span.end]


def typed_time(text: str, name: str, zone: ZoneInfo, now: datetime) -> date | datetime:
    """Read a typed entry: `now`, a date, or a time, which is local unless it has an offset."""
    if text.casefold() == "now":
        return now.replace(microsecond=0)
    moment = parse_time(text, name)
    if len(text.strip()) <= len("2024-07-01"):
        return moment.date()
    if is_ambiguous(moment, zone):
        first, second = (moment.replace(tzinfo=zone, fold=fold).isoformat() for fold in (0, 1))
        raise InputError(
            f"{name}: a change of the clocks in {zone.key} repeats or skips {text}. "
            f"Add its offset: {first} or {second}."
        )
    return to_utc(moment, zone)
