"""Bring a patient's forecasts up to date."""

from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import pandas as pd
import sqlalchemy as sa
from pydantic import TypeAdapter
from threadpoolctl import ThreadpoolController

from monitor.core.diary import Cover, Diary
from monitor.core.forecast import Forecast, RiskWindow, State
from monitor.core.settings.model import Model
from monitor.forecast.fit import Fit
from monitor.forecast.hours import Horizons, to_moment
from monitor.forecast.replay import Past, Record, needed_since, replay
from monitor.forecast.windows import risk_windows
from monitor.store import forecasts as stored
from monitor.store.database import Store
from monitor.store.diaries import load_diary
from monitor.store.patients import Patient
from monitor.store.series import beginnings, newest_block_end, usable_values

_NUMBERS = {"hours": float, "value": float, "se": float, "chance": float}
_FIT = TypeAdapter(Fit)
_pools = cache(ThreadpoolController)


@dataclass(frozen=True)
class Update:
    current: Forecast
    track: int | None
    n_new_alerts: int
    has_late_data: bool  # Older data came in after forecasts for their time were issued.


@dataclass(frozen=True)
class Outlook:
    """The forecasts of a track, and what they were made from."""

    forecasts: list[Forecast]
    windows: list[RiskWindow]
    values: pd.DataFrame
    diary: Diary


def update_forecasts(
    store: Store,
    patient: Patient,
    model: Model,
    now: datetime,
    *,
    afresh: bool = False,
    live: bool = False,
) -> Update:
    """Issue the forecasts that are due, with their alerts; `afresh`, all of them, as a new track.

    Unless `live`, a record that has ended is forecast only to its end, so that more can be added.
    """
    with store.reading() as connection:
        seen = stored.current_track(connection, patient, model)
        late = stored.has_late_data(connection, patient, seen)
        # A track that never had enough to go on holds nothing that a replay could contradict.
        is_new = afresh or (late and not stored.has_probability(connection, seen))
        track = None if is_new else seen
        record, past = _resume(connection, patient, model, track, now)
        newest = newest_block_end(connection, patient)
    with one_thread():
        due = _due(record, model, past, now, None if live else _last_word(record, newest, now))
    n_alerts = 0
    with store.writing() if due.forecasts else store.reading() as connection:
        # Another process may have been first, and then its forecasts stand.
        if (newer := stored.current_track(connection, patient, model)) != seen:
            track = newer
        elif due.forecasts and stored.last_forecast(connection, track) == past.forecast:
            track = track or stored.start_track(connection, patient, model)
            n_alerts = stored.issue(connection, patient, model, track, due, now)
        current = stored.forecast_at(connection, track, now) or _no_data(now, model, patient.zone)
    return Update(current, track, n_alerts, late and not is_new)


def look_back(store: Store, patient: Patient, track: int | None) -> Outlook:
    with store.reading() as connection:
        record, issued = load_record(connection, patient), stored.load_forecasts(connection, track)
    ends = pd.to_datetime((3600 * record.values["hours"]).round(), unit="s", utc=True)
    return Outlook(issued, risk_windows(issued), record.values.assign(end=ends), record.diary)


def load_record(connection: sa.Connection, patient: Patient, *, values: bool = True) -> Record:
    diary, firsts = load_diary(connection, patient), beginnings(connection, patient)
    return Record(
        diary, patient.zone, _table(usable_values(connection, patient) if values else []), firsts
    )


def one_thread() -> AbstractContextManager[object]:
    """The tables are small, so more threads only wait for each other, beside a bed's."""
    return _pools().limit(limits=1, user_api="blas")


def _table(rows: list[tuple]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["series", "feature", *_NUMBERS]).astype(_NUMBERS)


def _resume(
    connection: sa.Connection, patient: Patient, model: Model, track: int | None, now: datetime
) -> tuple[Record, Past]:
    """Load no more than the forecasts since the last one need."""
    last = stored.last_forecast(connection, track)
    if track is None or last is None:
        return load_record(connection, patient), Past()
    record = load_record(connection, patient, values=False)
    fits = [_FIT.validate_python(data) for data in stored.load_fits(connection, track, newest=1)]
    past = Past(last, fits, stored.last_change(connection, patient, track))
    since, refits = needed_since(record, model, past, now)
    if refits:
        past = replace(past, fits=[*map(_FIT.validate_python, stored.load_fits(connection, track))])
    return replace(record, values=_table(usable_values(connection, patient, since))), past


def _last_word(record: Record, newest_block: datetime | None, now: datetime) -> datetime:
    ends = [each[1] for each in (*record.diary.attacks, *record.diary.spans)]
    return min(now, max([*ends, *filter(None, [newest_block])], default=now))


def _due(
    record: Record, model: Model, past: Past, now: datetime, end: datetime | None
) -> stored.Due:
    """Forecast up to now; or to `end`, if nothing is known of now."""
    fresh_for = timedelta(model.learning.diary_lapse_days + 1, 3600 * model.tracking.stale_hours)
    until, due = end if end and now - end > fresh_for else now, stored.Due([], [], {})
    if record.firsts and (past.forecast is None or past.forecast.end <= until):
        done = replay(record, model, until, past)
        fits = {to_moment(fit.time): asdict(fit) for fit in done.fits}
        notices = [n._replace(still_holds=n.still_holds and until == now) for n in done.notices]
        due = stored.Due(done.forecasts, notices, fits)
    if end and not (until == now and not _ends_in(due, State.NO_DATA)):
        # A patient who was being followed gets as far as the notice of an outage.
        told = [n.time for n in due.notices if n.still_holds and past.forecast]
        due = due.until(max([end, *told]))
        final = due.forecasts[-1] if due.forecasts else past.forecast
        if final and final.state is State.RAISED and final.end <= now:  # No window stays open.
            due.forecasts.append(_no_data(final.end, model, record.zone))
    if model.horizon == "day" and _awaits_yesterday(record.diary, due, now):
        return due.until(due.forecasts[-1].time - timedelta(seconds=1))
    return due


def _awaits_yesterday(diary: Diary, due: stored.Due, now: datetime) -> bool:
    """Tell whether today has no probability only until yesterday's row is written, if it is."""
    if not due.forecasts or (today := due.forecasts[-1]).probability is not None:
        return False
    written = max((span.end for span in diary.spans if span.kind is Cover.STATED), default=None)
    is_late = written is not None and timedelta(0) < today.time - written < timedelta(days=7)
    return is_late and now < today.end and all(each.time < today.time for each in due.notices)


def _ends_in(due: stored.Due, state: State) -> bool:
    return bool(due.forecasts) and due.forecasts[-1].state is state


def _no_data(moment: datetime, model: Model, zone: ZoneInfo) -> Forecast:
    """Give "no data" for the horizon that holds a moment."""
    horizons = Horizons.between(moment, moment, model.horizon, zone)
    row = horizons.at(moment.timestamp() / 3600)
    return Forecast(to_moment(horizons.starts[row]), to_moment(horizons.ends[row]), State.NO_DATA)
