"""Causes to stop that show neither in the EEG nor at the stimulator."""

import shutil
from datetime import timedelta

from monitor.core.clock import Clock
from monitor.core.errors import Cause, Stop
from monitor.service.daemon.site import BedPlan, Site
from monitor.store.database import Store
from monitor.store.diaries import latest_attack
from monitor.store.ledger import StoredLedger

_STEP_S = 5.0  # Time services correct less than this.
_ASLEEP_S = 60.0  # Longer than any one thing that a bed waits for.


class Hazards:
    def __init__(self, site: Site, plan: BedPlan, store: Store, clock: Clock) -> None:
        self._site, self._plan, self._store, self._clock = site, plan, store, clock
        self.ledger = StoredLedger(store, plan.patient, clock)
        self.note_time()

    def note_time(self) -> None:
        self._seen = self._clock.now(), self._clock.uptime()

    def check_time(self) -> None:
        """Stop if the computer has slept, or its clock was set, since the time was last noted."""
        wall, uptime_s = self._seen
        self.note_time()
        passed_s = self._seen[1] - uptime_s
        if passed_s > _ASLEEP_S:
            raise Stop(Cause.CLOCK, f"The computer slept or stalled for {passed_s:.0f} s.")
        if abs(step_s := (self._seen[0] - wall).total_seconds() - passed_s) > _STEP_S:
            raise Stop(Cause.CLOCK, f"The computer's clock jumped by {step_s:+.0f} s. Check it.")

    def check(self, bytes_to_come: float = 0.0) -> None:
        if self._plan.options:
            self._check_diary()
        free_mb = (shutil.disk_usage(self._site.home).free - bytes_to_come) / 1e6
        if free_mb < (least_mb := self._site.table.min_free_mb):
            raise Stop(
                Cause.STORAGE,
                f"The disk has {max(free_mb, 0):.0f} MB to spare, and min_free_mb is {least_mb}. "
                "Free some space, or shorten keep_raw_days.",
            )

    def check_quiet(self) -> None:
        """Stop a block that waiting has carried into the quiet hours."""
        local = self._clock.now().astimezone(self._plan.patient.zone)
        if self._plan.options and self._plan.sequence.schedule.timing.is_quiet(local.time()):
            raise Stop(Cause.LIMIT, "The block ran late, into the quiet hours.")

    def _check_diary(self) -> None:
        hours, patient = self._plan.table.stops.attack_hours, self._plan.patient
        with self._store.reading() as connection:
            latest = latest_attack(connection, patient)
        if latest and self._clock.now() < (free := latest + timedelta(hours=hours)):
            raise Stop(
                Cause.ATTACK,
                f"The diary has a recent attack. With stops.attack_hours = {hours:g}, there is no "
                f"stimulation until {free.astimezone(patient.zone):%Y-%m-%d %H:%M %Z}.",
            )

    def check_room_for_block(self, count: int) -> None:
        """Refuse a block whole, since part of one would be a dose that measures nothing."""
        limit = self._plan.table.limits.max_pulses_per_24h or 0
        if count and (given := self.ledger.in_24h()) + count > limit:
            raise Stop(
                Cause.LIMIT,
                f"A block of {count} pulses was refused: {given} were given in the last 24 hours, "
                f"and limits.max_pulses_per_24h allows {limit}.",
            )
