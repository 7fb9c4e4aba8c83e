"""How well forecasts do on one patient's own past, and whether probing adds to them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from monitor.core.diary import Cover, Diary
from monitor.core.forecast import Forecast, State
from monitor.core.settings.model import Model
from monitor.forecast.history import History
from monitor.forecast.hours import Floats, Horizons, Mask, to_hours, to_moment
from monitor.forecast.outcomes import entered, last_before
from monitor.forecast.replay import Record, Replay, replay
from monitor.forecast.scores import Band, Estimate, Scored, Scorer, Scores, moves, p_value

LEARNING_DAYS = 60  # Not scored; nor is the first half of a diary that is under twice as long.
LEAST_DAYS, LEAST_ATTACKS = 14, 5
_CLUSTER_HOURS = 24
_SIGNIFICANT = 0.05
# An interval from n weeks lies above 0 whenever each week does, which has a chance of up to
# 1 / 2**n. That is below the interval's own 2.5 % only from six weeks on.
_DAYS_FOR_INTERVAL_ALONE = 42
_NOTHING = Scores(*[Estimate(None)] * len(Scores._fields))


@dataclass(frozen=True)
class Probing:
    """The same record, forecast from the diary alone."""

    without: Scores
    skill_gain: Estimate
    p_value: float  # Of the features' own part of the forecast.

    @property
    def helps(self) -> bool:
        return self.p_value < _SIGNIFICANT and (self.skill_gain.low or 0) > 0

    @property
    def words(self) -> str:
        if self.helps:
            return "probing added to the diary"
        if self.p_value < _SIGNIFICANT and (self.skill_gain.value or 0) > 0:
            return "probing was linked to attacks, but did not clearly add to the diary"
        return "probing was not shown to add to the diary"


@dataclass(frozen=True)
class Evaluation:
    trials: Scored
    too_short: str | None = None  # Why there are no scores.
    scores: Scores = _NOTHING
    p_value: float | None = None
    lead: Scores = _NOTHING
    clustered: Scores = _NOTHING
    calibration: list[Band] = field(default_factory=list)
    probing: Probing | None = None

    @property
    def verdict(self) -> str:
        """Say in one sentence what has been shown."""
        skill, least, most = self.scores.brier_skill
        if skill is None or least is None or most is None or self.p_value is None:
            return f"The record is too short to score: {self.too_short}."
        timed = self.p_value < _SIGNIFICANT
        is_long = self.trials.n_days >= _DAYS_FOR_INTERVAL_ALONE
        if skill > 0 and (timed or (least > 0 and is_long)):
            claim = "beat" if least > 0 else "did better than chance, but did not clearly beat"
            doubt = "time of day alone" if self.trials.slots.any() else "chance"
            claim += " this patient's usual rate" + f", perhaps by {doubt}" * (not timed)
            claim += self._warnings()
        else:
            claim = "did worse than" if most < 0 else "were not shown to beat"
            claim += " this patient's usual rate, and should not be relied on"
        if self.probing:
            claim += f"; {self.probing.words}"
        return f"Over {self.trials.n_days:.0f} days the forecasts {claim}."

    def _warnings(self) -> str:
        caught, lead = self.scores.sensitivity.value, self.lead.sensitivity.value
        if not (share := self.scores.time_in_warning.value) or caught is None:
            return ""
        kind = "attacks" if self.trials.slots.any() else "attack days"
        words = f", with {100 * caught:.0f} % of {kind}"
        # Warning of a cluster that has begun is easy, and must not pass for the harder thing.
        if lead is not None and lead < caught - 0.1:
            words += f" (but {100 * lead:.0f} % of lead {kind})"
        words += f" in warnings that took {100 * share:.0f} % of the time"
        is_clear = (self.scores.sensitivity.low or 0) > share
        return words + ", which warnings at random might match" * (not is_clear)


def evaluate(record: Record, model: Model, now: datetime) -> Evaluation:
    """Replay a record as it would have been forecast live, and score the covered horizons."""
    first, last = _extent(record.diary, now)
    start = first + min(24 * LEARNING_DAYS, (last - first) / 2)

    def scored(done: Replay) -> tuple[Scored, Mask]:
        trials = _trials(done.history, record.diary, done.forecasts, np.array(done.probabilities))
        chosen = _covered(done.history, trials, last, now) & (trials.ends > start)
        return trials.only(chosen), chosen

    done = replay(record, model, to_moment(last))
    trials, chosen = scored(done)
    found = _judge(trials)
    if found.too_short or not done.readings:
        return found
    blind = model.model_copy(
        update={"tracking": model.tracking.model_copy(update={"features": ()})}
    )
    others, _ = scored(replay(record, blind, to_moment(last)))
    gain = Scorer(trials).skill_over(others.probability)
    chance = p_value(trials, np.array(done.probing_moves)[chosen])
    return replace(found, probing=Probing(Scorer(others).scores(), gain, chance))


def evaluate_issued(
    forecasts: Sequence[Forecast], diary: Diary, model: Model, zone: ZoneInfo, now: datetime
) -> Evaluation:
    """Score forecasts as they were issued, from the first that had a probability."""
    times = [forecasts[0].time, forecasts[-1].time] if forecasts else [now, now]
    history = History(diary, Horizons.between(times[0], times[1], model.horizon, zone), model, zone)
    rates = pd.Series([each.base_rate for each in forecasts], dtype=float).ffill().to_numpy()
    given = np.array([each.probability for each in forecasts], float)
    trials = _trials(history, diary, forecasts, np.where(np.isnan(given), rates, given))
    chosen = _covered(history, trials, _extent(diary, now)[1], now) & np.isfinite(rates)
    return _judge(replace(trials, reference=rates).only(chosen))


def _judge(trials: Scored) -> Evaluation:
    n_days, n_attacks = trials.only(trials.has_forecast).n_days, trials.n_attacks
    if n_days < LEAST_DAYS - 0.05:
        reason = (
            f"it needs {LEAST_DAYS} days with both a forecast and a diary, and has {int(n_days)}"
        )
        if trials.n_days >= LEAST_DAYS and trials.attack.mean() > 0.9:
            reason = "nearly every day has an attack, so only an hourly model can tell them apart"
        return Evaluation(trials, reason)
    if (fewer := min(n_attacks, len(trials.attack) - n_attacks)) < LEAST_ATTACKS:
        kind = "attacks" if fewer == n_attacks else "attack-free days"
        return Evaluation(
            trials, f"it needs {LEAST_ATTACKS} {kind} after learning, and has {fewer}"
        )
    scorer = Scorer(trials)
    parts = scorer.scores(~trials.in_cluster), scorer.scores(trials.in_cluster)
    chance = p_value(trials, moves(trials))
    return Evaluation(trials, None, scorer.scores(), chance, *parts, scorer.calibration())


def _extent(diary: Diary, now: datetime) -> tuple[float, float]:
    """Give the diary's first and last word. What follows the last entry of a list is not known."""
    kept = [*diary.attacks, *(span for span in diary.spans if span.kind is not Cover.UNKNOWN)]
    hours = to_hours([min(moment, now) for each in kept for moment in each[:2]] or [now])
    return float(hours.min()), float(hours.max())


def _covered(history: History, trials: Scored, last: float, now: datetime) -> Mask:
    rows = np.searchsorted(history.horizons.starts, trials.starts)
    is_known = np.isfinite(history.outcomes.known_at[rows]) & ~history.continuing[rows]
    is_over = trials.ends <= now.timestamp() / 3600
    return is_known & is_over & ((trials.starts < last) | trials.attack)


def _trials(
    history: History, diary: Diary, forecasts: Sequence[Forecast], probability: Floats
) -> Scored:
    horizons = history.horizons
    rows = np.searchsorted(horizons.starts, to_hours(each.time for each in forecasts) - 1e-6)
    starts, days = horizons.starts[rows], horizons.days[rows]
    raised = np.array([each.state is State.RAISED for each in forecasts], bool)
    opened = np.where(raised & ~np.append(False, raised)[:-1], starts, -np.inf)
    return Scored(
        starts,
        horizons.ends[rows],
        days,
        rows - np.searchsorted(horizons.days, days),
        history.attack[rows],
        starts - last_before(entered(diary.attacks), starts) <= _CLUSTER_HOURS,
        probability,
        history.usual_rate(np.inf)[days],
        np.array([each.probability is not None for each in forecasts], bool),
        np.where(raised, starts - np.maximum.accumulate(opened), np.nan),
    )
