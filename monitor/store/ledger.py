"""The dose ledger: every pulse is written down before it is given."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from monitor.core.clock import Clock
from monitor.core.settings.dose import Dose, Entry, Fate
from monitor.store.database import Store
from monitor.store.patients import Patient
from monitor.store.schema import boots, pulses

# A little over a day, since a pulse that a crash left unconfirmed may have come after its time.
_DAY_S = 86400 + 10
_SMALL_STEP = timedelta(seconds=5)
_COUNT = sa.select(sa.func.count()).where(pulses.c.outcome != Fate.WITHHELD)


class StoredLedger:
    def __init__(self, store: Store, patient: Patient, clock: Clock) -> None:
        self._store, self._patient, self._clock = store, patient.id, clock
        self._booted: datetime | None = None
        self._lead_s: dict[str, float] = {}  # How long before this boot each one began.
        self.follow_clock()

    def follow_clock(self) -> None:
        """Date this boot by the latest that the wall clock has said, and keep the others in step.

        So the wall clock decides only how long a shutdown took, and errs towards a short one.
        """
        booted, own = self._wall(0), self._clock.boot
        if self._booted and booted <= self._booted + _SMALL_STEP:
            return
        with self._store.writing() as connection:
            times = {row.id: row.time for row in connection.execute(sa.select(boots))}
            shift = max(booted - times.get(own, booted), timedelta(0))
            newest = sa.select(*pulses.c["boot", "uptime_s"]).order_by(pulses.c.id.desc()).limit(1)
            if own not in times and (last := connection.execute(newest).first()):
                # A computer may boot with its clock years behind, but not before its last pulse.
                shift = min(booted - times[last.boot] - timedelta(seconds=last.uptime_s), shift)
            times = {own: booted} | {boot: time + shift for boot, time in times.items()}
            rows = [{"id": boot, "time": time} for boot, time in times.items()]
            connection.execute(boots.insert().prefix_with("OR REPLACE"), rows)
        self._booted = booted
        self._lead_s = {boot: (times[own] - time).total_seconds() for boot, time in times.items()}

    def in_block(self, block: int) -> int:
        with self._store.reading() as connection:
            return connection.execute(_COUNT.where(pulses.c.planned_block == block)).scalar_one()

    def in_24h(self) -> int:
        """Count by the clock that cannot be set."""
        since_s, count = self._clock.uptime() - _DAY_S, 0
        own = _COUNT.where(pulses.c.patient == self._patient)
        with self._store.reading() as connection:
            for boot, lead_s in self._lead_s.items():
                if boot != self._clock.boot and since_s > 0:
                    continue
                recent = own.where(pulses.c.boot == boot, pulses.c.uptime_s > since_s + lead_s)
                count += connection.execute(recent).scalar_one()
        return count

    def book(self, block: int, dose: Dose, due_s: Sequence[float]) -> list[Entry]:
        row = _columns(dose) | {
            "patient": self._patient,
            "planned_block": block,
            "boot": self._clock.boot,
            "outcome": Fate.UNCONFIRMED,
        }
        rows = [row | {"time": self._wall(at_s), "uptime_s": at_s} for at_s in due_s]
        statement = pulses.insert().returning(pulses.c.id, sort_by_parameter_order=True)
        with self._store.writing() as connection:
            ids = connection.scalars(statement, rows).all()
        return [Entry(number, dose, at_s) for number, at_s in zip(ids, due_s, strict=True)]

    def settle(self, entries: Sequence[Entry]) -> None:
        rows = []
        for entry in entries:
            at_s = entry.due_s if entry.fired_s is None else entry.fired_s
            late_ms = None if entry.fired_s is None else round(1e3 * (at_s - entry.due_s), 3)
            times = {"time": self._wall(at_s), "uptime_s": at_s, "late_ms": late_ms}
            rows.append({"entry": entry.id, "outcome": entry.fate} | times)
        with self._store.writing() as connection:
            connection.execute(pulses.update().where(pulses.c.id == sa.bindparam("entry")), rows)

    def _wall(self, uptime_s: float) -> datetime:
        return self._clock.now() + timedelta(seconds=uptime_s - self._clock.uptime())


def _columns(dose: Dose) -> dict[str, Any]:
    row = {"kind": dose.kind, "polarity": dose.direction or None, "sham": dose.sham}
    if dose.kind == "electrical":
        charge_uc = round(max(dose.charges_uc), 9)
        return row | {
            "current_ma": dose.intensity,
            "phase_us": dose.phase_us,
            "charge_uc": charge_uc,
        }
    return row | ({"output_percent": dose.intensity} if dose.kind == "magnetic" else {})
