"""How each patient stands at this moment, from what has been issued. Nothing is forecast here."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa

from monitor.core.forecast import Forecast, RiskWindow, State
from monitor.core.settings.model import Thresholds, Tracking
from monitor.forecast.windows import risk_windows
from monitor.store import history
from monitor.store.forecasts import last_forecast, newest_tracks, track_settings
from monitor.store.listings import count_waiting
from monitor.store.patients import Patient

if TYPE_CHECKING:
    from monitor.forecast.evaluation import Evaluation


@dataclass(frozen=True)
class Risk:
    """One model's word on a patient."""

    model: str
    track: int
    settings: dict[str, Any]
    last: Forecast
    is_current: bool  # Else `last` is history, and says nothing about now.

    @property
    def state(self) -> State:
        return self.last.state if self.is_current else State.NO_DATA

    @property
    def is_held_back(self) -> bool:
        return self.is_current and self.last.is_held_back(Thresholds(**self.settings["warning"]))


@dataclass(frozen=True)
class Standing:
    patient: Patient
    risks: list[Risk]
    last_data: datetime | None
    is_stale: bool
    n_waiting: int  # Alerts that nobody has acknowledged.

    @property
    def state(self) -> State:
        """Give one state for all models. Any doubt outranks "not raised"."""
        states = {risk.state for risk in self.risks}
        ranked = State.RAISED, State.NO_DATA, State.LEARNING, State.NOT_RAISED
        return next((state for state in ranked if state in states), State.NO_DATA)


@dataclass(frozen=True)
class Skill:
    """How one model's issued forecasts have done. The counts are of scored horizons."""

    model: str
    track: int
    evaluation: "Evaluation"
    n_horizons: int
    n_replayed: int
    n_attacks: int
    n_lead_attacks: int


def standing(connection: sa.Connection, patient: Patient, now: datetime) -> Standing:
    risks = []
    for model, track in sorted(newest_tracks(connection, patient).items()):
        if last := last_forecast(connection, track):
            settings = track_settings(connection, track)
            risks.append(Risk(model, track, settings, last, last.time <= now < last.end))
    limits = (risk.settings["tracking"]["stale_hours"] for risk in risks)
    fresh_for = timedelta(hours=min(limits, default=Tracking().stale_hours))
    last_data = history.last_usable(connection, patient)
    is_stale = last_data is None or now - last_data > fresh_for
    return Standing(patient, risks, last_data, is_stale, count_waiting(connection, patient))


def standings(connection: sa.Connection, now: datetime) -> list[Standing]:
    return [standing(connection, patient, now) for patient in history.all_patients(connection)]


def windows(connection: sa.Connection, track: int) -> list[RiskWindow]:
    return risk_windows(history.raised_forecasts(connection, track))


def skill(connection: sa.Connection, patient: Patient, now: datetime) -> list[Skill]:
    """Score each model's issued forecasts against the diary as it now stands."""
    # Its libraries take seconds to load, and the stop button must not wait for them.
    from monitor.service.evaluation import issued_scores

    found = []
    for model, track in sorted(newest_tracks(connection, patient).items()):
        evaluation = issued_scores(connection, patient, track, now)
        trials = evaluation.trials
        live = {round(time.timestamp()) for time in history.issued_live(connection, track)}
        n_replayed = sum(round(3600 * start) not in live for start in trials.starts.tolist())
        counts = len(trials.starts), n_replayed, trials.n_attacks, trials.n_lead_attacks
        found.append(Skill(model, track, evaluation, *counts))
    return found
