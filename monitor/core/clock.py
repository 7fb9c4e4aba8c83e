"""The time now, time zones, and local times."""

import difflib
import sys
import time
import uuid
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

from monitor.core.errors import InputError


def now() -> datetime:
    """Read the wall clock. Only the faces call this; all other code is told the time."""
    return datetime.now(UTC)


class Clock:
    """The daemon's two clocks, and its ways to wait. Tests put their own in its place.

    `uptime` never steps, and goes on while the computer sleeps. Readings of it can be compared
    wherever `boot` is the same: across restarts on Linux, and within one process elsewhere.
    """

    _SPIN_S = 0.002  # A sleeping thread may wake this late.

    def __init__(self) -> None:
        self._origin_s = 0.0
        try:
            self.boot = Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
        except OSError:
            self.boot, self._origin_s = str(uuid.uuid4()), self.uptime()

    def now(self) -> datetime:
        return now()

    def uptime(self) -> float:
        if sys.platform == "win32":
            return time.perf_counter() - self._origin_s
        kind = time.CLOCK_BOOTTIME if sys.platform == "linux" else time.CLOCK_MONOTONIC
        return time.clock_gettime(kind) - self._origin_s

    def sleep(self, seconds: float) -> None:
        time.sleep(max(0.0, seconds))

    def sleep_until(self, uptime_s: float) -> None:
        """Wait for a moment that is near, and end as close to it as the system allows."""
        if (left_s := uptime_s - self.uptime() - self._SPIN_S) > 0:  # Even sleep(0) may take long.
            self.sleep(left_s)
        while self.uptime() < uptime_s:
            pass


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
