"""Gather a patient's past for its figure."""

from datetime import datetime, timedelta
from typing import Any

import pandas as pd
import sqlalchemy as sa

from monitor.core.settings.phase import TARGET_DEG
from monitor.plots.history import Record
from monitor.store import history
from monitor.store.diaries import load_diary
from monitor.store.forecasts import newest_tracks
from monitor.store.patients import Patient

_SHORTEST = timedelta(minutes=10)


def load_history(
    connection: sa.Connection,
    patient: Patient,
    now: datetime,
    span: tuple[datetime, datetime] | None = None,
    last: timedelta | None = None,
) -> Record:
    """Give a span of the record, or its `last` part, or all of it."""
    series = [row for row in history.series_in_use(connection, patient) if row.condition != "sham"]
    tracks = dict(sorted(newest_tracks(connection, patient).items()))
    attacks = load_diary(connection, patient).attacks
    if span is None:
        times = [
            *(time for row in series for time in (row.first, row.last)),
            *(time for attack in attacks for time in (attack.earliest, attack.latest)),
            *(time for own in tracks.values() for time in history.extent(connection, own) if time),
        ]
        span = _whole(times, now, last)
    values = history.values_between(connection, patient, *span)
    return Record(
        patient.zone,
        *span,
        now,
        pd.DataFrame.from_records(values, columns=history.VALUE_COLUMNS),
        {row.id: series_name(row) for row in series},
        {name: history.forecasts_between(connection, own, *span) for name, own in tracks.items()},
        attacks,
    )


def series_name(row: sa.Row[Any]) -> str:
    apart = [row.condition.replace("_", " ")] * (row.condition in TARGET_DEG)
    apart += filter(None, [row.definition.get("settings", {}).get("stimulus", {}).get("site")])
    return ", ".join([f"Series {row.id}: {row.schedule}", *apart])


def _whole(
    times: list[datetime], now: datetime, length: timedelta | None
) -> tuple[datetime, datetime]:
    """Reach to the present, unless that would squeeze an old record into a corner."""
    first, last = min(times, default=now - timedelta(days=1)), max(times, default=now)
    if now - last <= max(last - first, timedelta(days=1)):
        last = max(last, now)
    first = last - length if length else first
    margin = max((last - first) / 100, _SHORTEST)
    return first - margin, last + margin
