"""Turn one fit's probabilities into forecasts with states and drivers, and into notices."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.forecast import Driver, Forecast, Level, Notice, State
from monitor.core.settings.model import Model
from monitor.forecast import blend
from monitor.forecast.change import changes
from monitor.forecast.fit import Fit, Prediction, odds_ratio
from monitor.forecast.history import History
from monitor.forecast.hours import Floats, to_moment
from monitor.forecast.outages import Supply
from monitor.forecast.readings import Readings, Source
from monitor.forecast.windows import warnings

_BASES = {(True, False): "diary", (False, True): "probing", (True, True): "diary+probing"}
_LEAST_DRIVER = 0.02


class Period:
    """The horizons that one fit serves."""

    def __init__(
        self,
        history: History,
        readings: dict[Source, Readings],
        model: Model,
        fit: Fit,
        rows: slice,
        found: Prediction,
        shares: Floats,
    ) -> None:
        self._readings, self._model, self._fit, self._found = readings, model, fit, found
        self._starts, self._ends = history.horizons.starts[rows], history.horizons.ends[rows]
        # The start of each horizon's forerunner, and then of the last horizon.
        self._times = np.append(history.horizons.starts[max(rows.start - 1, 0)], self._starts)
        self._has_diary = history.outcomes.diary_is_fresh[rows]
        self.probability = (found.probabilities * shares).sum(axis=1)
        reach = blend.reach(found.probabilities, shares).T
        self._moves: dict[str, Floats] = {}
        for part, terms in zip(reach, found.terms, strict=True):
            for name, term in terms.items():
                self._moves[name] = self._moves.get(name, 0) + part * term
        self._supply = Supply.at(self._times, readings, fit, model.tracking)

    def first_after(self, before: Forecast | None) -> int:
        hours = before.end.timestamp() / 3600 if before else -np.inf
        return int(np.searchsorted(self._ends, hours, "right"))

    def outages(self, first: int) -> Iterator[Notice]:
        supply = self._supply
        for row in first + np.flatnonzero((supply.is_fresh[:-1] & ~supply.is_fresh[1:])[first:]):
            facts: dict[str, str | int] = {"newest": to_moment(supply.newest[row + 1]).isoformat()}
            yield Notice("data.stale", *self._span(int(row)), facts, bool(supply.is_final[row + 1]))

    def changes(self, first: int, zone: ZoneInfo) -> Iterator[Notice]:
        """Give departures of the features whose bearing on attacks is not yet learned."""
        learned = self._fit.sways
        watched = {key: each for key, each in self._readings.items() if key not in learned}
        for change in changes(watched, self._times[first:], zone, self._model.change):
            facts = {**change.source._asdict(), "direction": change.direction}
            yield Notice("baseline.changed", *self._span(first + change.row - 1), facts)

    def forecasts(self, before: Forecast | None) -> Iterator[Forecast]:
        """Give those that follow `before`."""
        first = self.first_after(before)
        rate, is_probed = self._found.probabilities[:, 0], self._found.is_probed
        is_able = (self._has_diary | is_probed) & (self._fit.diary is not None)
        ratios = np.where(is_able, odds_ratio(self.probability, rate), np.nan)
        was_raised = before is not None and before.state is State.RAISED
        raised = warnings(ratios[first:], was_raised, self._fit.opening_ratio, self._model.warning)
        has_values, in_outage = self._supply.is_fresh[1:], self._supply.in_outage[1:]
        for row, is_raised in enumerate(raised, first):
            probability = float(self.probability[row])
            is_waiting = has_values[row] or (self._has_diary[row] and not in_outage[row])
            forecast = Forecast(
                *self._span(row),
                State.LEARNING if is_waiting else State.NO_DATA,
                levels=self._levels(row),
            )
            # Losing the features may lower the forecast, and that must not pass for good news.
            if is_raised or (is_able[row] and not in_outage[row]):
                forecast = replace(
                    forecast,
                    state=State.RAISED if is_raised else State.NOT_RAISED,
                    probability=probability,
                    base_rate=float(rate[row]),
                    basis=_BASES[bool(self._has_diary[row]), bool(is_probed[row])],
                    drivers=self._drivers(row),
                )
            yield forecast

    def _span(self, row: int) -> tuple[datetime, datetime]:
        return to_moment(self._starts[row]), to_moment(self._ends[row])

    def _drivers(self, row: int) -> tuple[Driver, ...]:
        moves = sorted(
            ((move[row], name) for name, move in self._moves.items()), key=lambda m: -abs(m[0])
        )
        return tuple(
            Driver(name, round(float(np.exp(move)), 3))
            for move, name in moves
            if abs(move) >= _LEAST_DRIVER
        )

    def _levels(self, row: int) -> tuple[Level, ...]:
        return tuple(
            each[row]
            for each, fresh in zip(self._tracked, self._found.fresh[row], strict=True)
            if fresh
        )

    @cached_property
    def _tracked(self) -> list[list[Level]]:
        found = []
        for tracker, trace in zip(self._fit.trackers, self._found.traces, strict=True):
            scale, usual = tracker.variation.scale, tracker.variation.usual
            figures = scale * np.column_stack([trace.parts.sum(axis=1), trace.sd, trace.trend])
            digits = 4 - int(np.floor(np.log10(scale)))  # A year of them is stored.
            rows = (figures + np.array([usual, 0, 0])).round(digits).tolist()
            found.append([Level(*tracker.source, *row) for row in rows])
        return found
