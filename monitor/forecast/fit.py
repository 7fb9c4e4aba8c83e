"""All that is learned at one refit, and the probabilities that it gives until the next."""

from dataclasses import dataclass, replace
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from scipy.special import expit, logit

from monitor.core.settings.model import Model
from monitor.forecast import blend
from monitor.forecast.classifier import Hazard, Input
from monitor.forecast.deviations import MISSING, Deviations, views_of
from monitor.forecast.history import History
from monitor.forecast.hours import Floats, Mask
from monitor.forecast.readings import Readings, Source
from monitor.forecast.tracker import Trace, Tracker
from monitor.forecast.windows import opening_ratio

_LEAST_HOURS = 6  # With a value, before a feature is tracked.
_RETIRED_HOURS = 24 * 90
_PROXY_CHANCE = 0.3
_SUREST = 1e-5
_LONG_RUN = "the long-run rate"


@dataclass(frozen=True)
class Fit:
    """Plain numbers, learned from what was known before `time`."""

    time: float
    trackers: list[Tracker]
    learned: list[bool]  # Which trackers have seen enough attacks to count.
    deviations: Deviations | None
    diary: Hazard | None
    probing: Hazard | None
    weights: list[float]  # Of the blend's candidates.
    opening_ratio: float
    trial: blend.Trial  # Of the fit before this one.

    @property
    def sources(self) -> list[Source]:
        """Give the features that count."""
        return [t.source for t, counts in zip(self.trackers, self.learned, strict=True) if counts]

    @property
    def sways(self) -> dict[Source, float]:
        """Give how far each feature that the model uses can move its log odds."""
        if not (self.probing and self.deviations):
            return {}
        return self.deviations.sways(self.sources, self.probing.weights)


class Prediction(NamedTuple):
    """Arrays with a row for each horizon."""

    probabilities: Floats  # The trailing rate, the diary's model, and the model with probing.
    terms: list[dict[str, Floats]]  # What moved the log odds of each, by driver.
    traces: list[Trace]
    fresh: Mask  # By tracker.
    is_probed: Mask

    @property
    def probing_moves(self) -> Floats:
        """Give what the features alone add to the log odds."""
        own = (
            term for name, term in self.terms[2].items() if name not in {*self.terms[1], MISSING}
        )
        return sum(own, np.zeros(len(self.is_probed)))


class Learner:
    def __init__(
        self, history: History, readings: dict[Source, Readings], model: Model, zone: ZoneInfo
    ) -> None:
        self._history, self._readings, self._model, self._zone = history, readings, model, zone
        self._horizons = history.horizons

    def learn(self, time: float, trials: list[blend.Trial]) -> Fit:
        """Fit at a midnight. `trials` ends with the one that this fit is to keep."""
        settings, history = self._model.learning, self._history
        first = time - 24 * settings.memory_days
        rows = slice(self._horizons.at(first), self._horizons.at(time))
        known = history.outcomes.known_at[rows] <= time
        trackers, traces = self._track(first, time, rows)
        fresh = self._fresh(trackers, traces, rows)
        learned = [self._suffice(known & column, rows) for column in fresh.T]
        weights, opening = self._weights(time, trials), self._model.warning.open_odds_ratio
        fit = Fit(time, trackers, learned, None, None, None, weights.tolist(), opening, trials[-1])
        n_days = (self._horizons.ends - self._horizons.starts)[rows][known].sum() / 24
        if not self._suffice(known, rows) or n_days < settings.min_days - 0.05:
            return fit
        inputs, attack = history.inputs(rows), history.attack[rows][known]
        fit = replace(fit, diary=Hazard.fit(inputs, known, attack))
        if any(learned):
            fit = replace(fit, deviations=Deviations.fit(self._views(fit, traces, fresh)[known]))
            inputs = {
                name: each._replace(chance=_PROXY_CHANCE * each.chance) if each.is_proxy else each
                for name, each in inputs.items()
            } | self._probing_inputs(fit, traces, fresh)
            fit = replace(fit, probing=Hazard.fit(inputs, known, attack))
        past = self._predict(fit, rows, inputs, traces, fresh).probabilities
        past = past[known & (self._horizons.starts[rows] >= time - 24 * settings.base_rate_days)]
        ratios = odds_ratio(past @ blend.shares(weights), past[:, 0])
        return replace(fit, opening_ratio=opening_ratio(ratios, self._model.warning))

    def predict(self, fit: Fit, rows: slice) -> Prediction:
        """Forecast horizons that start at the fit's time or later."""
        starts, nothing = self._horizons.starts[rows], Readings(*np.empty((5, 0)))
        traces = [
            tracker.follow(self._readings.get(tracker.source, nothing), starts, self._zone)[0]
            for tracker in fit.trackers
        ]
        fresh = self._fresh(fit.trackers, traces, rows)
        inputs = self._history.inputs(rows) | self._probing_inputs(fit, traces, fresh)
        return self._predict(fit, rows, inputs, traces, fresh)

    def shares(self, fit: Fit, rows: slice, probabilities: Floats) -> Floats:
        """Give the blend for each horizon since the fit, which takes in each day as it ends."""
        days = self._horizons.days[rows] - self._horizons.days[rows.start]
        known = self._history.outcomes.known_at[rows] <= self._horizons.ends[rows]
        attack = self._history.attack[rows]
        scores = blend.day_scores(probabilities[known], attack[known], days[known], days[-1] + 1)
        return blend.shares(blend.weigh(np.array(fit.weights), scores))[days]

    def _track(self, first: float, time: float, rows: slice) -> tuple[list[Tracker], list[Trace]]:
        trackers, traces = [], []
        times = np.append(self._horizons.starts[rows], time)
        for source, readings in self._readings.items():
            past = readings.between(first, time)
            if (
                len(past.ends) >= _LEAST_HOURS
                and time - past.ends[0] >= 24 * self._model.tracking.warm_up_days - 1
                and time - past.ends[-1] < _RETIRED_HOURS
            ):
                start = Tracker.start(source, past, self._zone)
                trace, tracker = start.follow(past, times, self._zone)
                trackers.append(tracker)
                traces.append(Trace(*(column[:-1] for column in vars(trace).values())))
        return trackers, traces

    def _fresh(self, trackers: list[Tracker], traces: list[Trace], rows: slice) -> Mask:
        ages = np.reshape([t.age_hours for t in traces], (len(traces), rows.stop - rows.start))
        return np.array([t.stale_hours(self._model.tracking) for t in trackers]) > ages.T

    def _suffice(self, usable: Mask, rows: slice) -> bool:
        settings, attack = self._model.learning, self._history.attack[rows][usable]
        if min(attack.sum(), (~attack).sum()) < settings.min_attacks:
            return False
        # From first to last, since sparse probing leaves holes. A day may have 23 hours.
        span = self._horizons.ends[rows][usable][-1] - self._horizons.starts[rows][usable][0]
        return bool(span >= 24 * settings.min_days - 1)

    def _weights(self, time: float, trials: list[blend.Trial]) -> Floats:
        """Score all earlier trials on the diary as it is known now, late entries included."""
        rows = np.searchsorted(self._horizons.starts, [x for t in trials for x in t.starts])
        tried = np.reshape([x for trial in trials for x in trial.probabilities], (-1, 3))
        known = self._history.outcomes.known_at[rows] <= time
        days, numbers = np.unique(self._horizons.days[rows[known]], return_inverse=True)
        attack = self._history.attack[rows[known]]
        return blend.weigh(blend.PRIOR, blend.day_scores(tried[known], attack, numbers, len(days)))[
            -1
        ]

    def _views(self, fit: Fit, traces: list[Trace], fresh: Mask) -> Floats:
        return views_of(traces, fresh, self._model.horizon)[:, fit.learned]

    def _probing_inputs(self, fit: Fit, traces: list[Trace], fresh: Mask) -> dict[str, Input]:
        if not fit.deviations:
            return {}
        return fit.deviations.inputs(fit.sources, self._views(fit, traces, fresh))

    def _predict(
        self, fit: Fit, rows: slice, inputs: dict[str, Input], traces: list[Trace], fresh: Mask
    ) -> Prediction:
        """Each model gives way to the simpler one where it has nothing to go on."""
        rate = self._history.usual_rate(fit.time)[self._horizons.days[rows]]
        is_probed = (fresh[:, fit.learned].sum(axis=1) > 0) & (fit.probing is not None)
        terms: list[dict[str, Floats]] = [{}]
        for hazard, applies in ((fit.diary, np.True_), (fit.probing, is_probed)):
            own = (
                hazard.terms(inputs) | {_LONG_RUN: hazard.intercept - logit(rate)} if hazard else {}
            )
            names = own | terms[-1]
            terms.append({n: np.where(applies, own.get(n, 0), terms[-1].get(n, 0)) for n in names})
        moved = np.column_stack([expit(logit(rate) + sum(each.values())) for each in terms])
        return Prediction(np.clip(moved, _SUREST, 1 - _SUREST), terms, traces, fresh, is_probed)


def odds_ratio(probability: Floats, rate: Floats) -> Floats:
    return np.exp(logit(probability) - logit(rate))
