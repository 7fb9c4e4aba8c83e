"""The time now, time zones, and local times."""

import difflib
from datetime import UTC, datetime
from zoneinfo import ZoneInfo, available_timezones

from monitor.core.errors import InputError


def now() -> datetime:
    """Read the wall clock. Only the faces call this; all other code is told the time."""
    return datetime.now(UTC)


def find_zone(name: str | None) -> ZoneInfo:
    """Give the named IANA time zone, or this computer's."""
    if name is None:
        import tzlocal

        try:
            name = tzlocal.get_localzone_name() or "UTC"
        except (LookupError, ValueError, OSError):
            raise InputError("This computer's time zone is unknown. Give --timezone.") from None
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        known = {zone.casefold(): zone for zone in available_timezones()}
    if name.casefold() in known:
        return ZoneInfo(known[name.casefold()])
    known |= {zone.rpartition("/")[2]: full for zone, full in known.items()}
    close = difflib.get_close_matches(name.casefold(), known, n=1)
    hint = f"Did you mean {known[close[0]]}?" if close else "Give one like Europe/Amsterdam or UTC."
    raise InputError(f"There is no time zone {name!r}. {hint}")


def to_utc(moment: datetime, zone: ZoneInfo) -> datetime:
    """Convert to UTC. A time without an offset is local; in a repeated hour, the earlier one."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)


def is_ambiguous(moment: datetime, zone: ZoneInfo) -> bool:
    """Tell whether a change of the clocks repeats or skips this local time."""
    if moment.tzinfo:
        return False
    return zone.utcoffset(moment.replace(fold=0)) != zone.utcoffset(moment.replace(fold=1))


def parse_time(text: str, option: str) -> datetime:
    """Read an ISO 8601 time that a user typed."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        moment = None
    if moment is None or not 1900 < moment.year < 2200:
        raise InputError(f"{option}: cannot read {text!r}. Write it like 2024-07-01T23:10.")
    return moment


def iso(moment: datetime | None) -> str | None:
    """Write a time as ISO 8601 with its offset, to the millisecond if it has a fraction."""
    if moment is None:
        return None
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")
