"""When the blocks of one arming are due, in UTC.

APScheduler's trigger gives the intervals. Its scheduler thread is not used, since that sleeps by
the wall clock and oversleeps when the clock is set back. Nor is its cron trigger, which in a local
zone can repeat a block or skip a day when the clocks change.
"""

import math
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from apscheduler.triggers.interval import IntervalTrigger

from monitor.core.clock import to_utc
from monitor.core.settings.timing import Timing

_TICK = timedelta(milliseconds=1)
_OVERRUN_S = 10  # A block may start late, and the stimulator takes a moment to arm.


class Calendar:
    """Blocks that lie wholly between `start` and `until`, and outside the quiet hours."""

    def __init__(
        self,
        timing: Timing,
        zone: ZoneInfo,
        length_s: float,
        start: datetime,
        until: datetime,
        after: datetime | None = None,
    ) -> None:
        self._timing, self._zone, self._length_s = timing, zone, length_s
        self._start, self._until = start, until
        self._earliest = after + _TICK if after else start
        self.next = self._first_from(self._earliest)

    def take_due(self, now: datetime) -> list[datetime]:
        """Give each block whose time has come, once."""
        due = []
        while self.next and self.next <= now:
            due.append(self.next)
            self._earliest = self.next + _TICK
            self.next = self._first_from(self._earliest)
        return due

    def end_at(self, until: datetime, now: datetime) -> None:
        """Move the end. Blocks that did not fit before, and are past by now, stay unplanned."""
        self._until = until
        self.next = self._first_from(self.next or max(now, self._earliest))

    def _first_from(self, moment: datetime) -> datetime | None:
        last = self._until - timedelta(seconds=self._length_s)
        while (found := self._candidate(moment)) and found <= last:
            if self._is_free(found):
                return found
            moment = found + _TICK
        return None

    def _candidate(self, moment: datetime) -> datetime | None:
        timing = self._timing
        if timing.every_s:
            trigger = IntervalTrigger(seconds=timing.every_s, start_date=self._start, timezone=UTC)
            return trigger.get_next_fire_time(None, moment).astimezone(UTC)
        days = [moment.astimezone(self._zone).date() + timedelta(step) for step in (-1, 0, 1, 2)]
        times = [to_utc(datetime.combine(day, at), self._zone) for day in days for at in timing.at]
        return min((time for time in times or [self._start] if time >= moment), default=None)

    def _is_free(self, start: datetime) -> bool:
        length_s = math.ceil(self._length_s) + _OVERRUN_S
        offsets_s = (*range(0, length_s, 60), length_s)
        moments = ((start + timedelta(seconds=s)).astimezone(self._zone) for s in offsets_s)
        return not any(self._timing.is_quiet(moment.time()) for moment in moments)
