"""Walk forward through a patient's record, forecasting each horizon from what came before it.

The live forecast, a backfill and `evaluate` all take this one path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd

from monitor.core.diary import Diary
from monitor.core.forecast import Forecast, Notice
from monitor.core.settings.model import Model
from monitor.forecast import blend
from monitor.forecast.change import BASELINE_DAYS, QUIET_HOURS
from monitor.forecast.fit import Fit, Learner
from monitor.forecast.history import History
from monitor.forecast.hours import Horizons, midnight, to_hours, to_moment
from monitor.forecast.period import Period
from monitor.forecast.readings import Readings, Source, pool

_EARLY = timedelta(days=14)  # A young record changes fast, so it is refitted daily.


@dataclass(frozen=True)
class Record:
    """What is known of a patient."""

    diary: Diary
    zone: ZoneInfo
    values: pd.DataFrame  # `series`, `feature`, `hours` (its block's end), `value`, `se`, `chance`.
    beginnings: Sequence[datetime]  # Of each series, even if `values` has only the newest.

    @classmethod
    def whole(cls, diary: Diary, zone: ZoneInfo, values: pd.DataFrame) -> "Record":
        firsts = values.groupby("series")["hours"].min()
        return cls(diary, zone, values, [to_moment(hours) for hours in firsts])

    @property
    def firsts(self) -> list[datetime]:
        """Give the beginning of the diary, and of each series."""
        entries = [each[0] for each in (*self.diary.attacks, *self.diary.spans)]
        return [*self.beginnings, *sorted(entries)[:1]]

    def next_refit(self, after: datetime, model: Model) -> datetime:
        """Give the first midnight of the fixed calendar after a time."""
        day, firsts = after.astimezone(self.zone).date(), self.firsts
        while True:
            day += timedelta(days=1)
            moment = midnight(day, self.zone)
            is_early = any(timedelta(0) < moment - first <= _EARLY for first in firsts)
            if is_early or (day - date.min).days % model.learning.refit_days == 0:
                return moment


@dataclass(frozen=True)
class Past:
    """Where a replay left off."""

    forecast: Forecast | None = None
    fits: Sequence[Fit] = ()  # Those that led to it.
    last_change: datetime | None = None


@dataclass
class Replay:
    history: History
    readings: dict[Source, Readings]
    forecasts: list[Forecast] = field(default_factory=list)
    # For each forecast, also where its state withholds the number:
    probabilities: list[float] = field(default_factory=list)
    probing_moves: list[float] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    fits: list[Fit] = field(default_factory=list)  # The new ones.


def needed_since(
    record: Record, model: Model, past: Past, until: datetime
) -> tuple[datetime, bool]:
    """Give the time of the oldest value that a replay will use, and whether it will refit.

    If it will not, the last fit is all that it needs.
    """
    fit, tracking = past.fits[-1], model.tracking
    refits = record.next_refit(to_moment(fit.time), model) <= until
    last = past.forecast.time.timestamp() / 3600 if past.forecast else fit.time
    oldest = min(
        fit.time - refits * 24 * model.learning.memory_days,
        last - max(24 * (BASELINE_DAYS + 2), tracking.stale_hours + 25),
    )
    return to_moment(oldest - 2), refits


def replay(record: Record, model: Model, until: datetime, past: Past | None = None) -> Replay:
    """Forecast every horizon that starts by `until`, and after those of `past`."""
    past = past or Past()
    fits, before, last_change = past.fits, past.forecast, past.last_change
    first = min([*record.firsts, to_moment(fits[0].time) if fits else until])
    horizons = Horizons.between(first, until, model.horizon, record.zone)
    history = History(record.diary, horizons, model, record.zone)
    values, features = record.values, model.tracking.features
    values = values if features is None else values[values["feature"].isin(features)]
    done = Replay(history, pool(values, horizons.midnights[0]))
    learner = Learner(history, done.readings, model, record.zone)
    trials = [each.trial for each in fits] or [blend.Trial([], [])]
    fit = fits[-1] if fits else learner.learn(float(horizons.midnights[0]), trials)
    done.fits += [] if fits else [fit]
    stop = horizons.at(until.timestamp() / 3600) + 1
    while True:
        refit = float(to_hours([record.next_refit(to_moment(fit.time), model)])[0])
        rows = slice(horizons.at(fit.time), min(horizons.at(refit), stop))
        prediction = learner.predict(fit, rows)
        shares = learner.shares(fit, rows, prediction.probabilities)
        period = Period(history, done.readings, model, fit, rows, prediction, shares)
        first_new = period.first_after(before)
        done.forecasts += period.forecasts(before)
        done.probabilities += period.probability[first_new:].tolist()
        done.probing_moves += prediction.probing_moves[first_new:].tolist()
        done.notices += period.outages(first_new)
        for notice in period.changes(first_new, record.zone):
            if last_change is None or notice.time - last_change >= timedelta(hours=QUIET_HOURS):
                done.notices.append(notice)
                last_change = notice.time
        before = done.forecasts[-1] if done.forecasts else before
        if rows.stop == stop:
            return done
        tried = horizons.starts[rows].tolist(), prediction.probabilities.round(8).tolist()
        trials.append(blend.Trial(*tried) if fit.diary else blend.Trial([], []))
        done.fits.append(fit := learner.learn(refit, trials))
