"""Scores against scikit-learn's, and the test against chance."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import brier_score_loss, roc_auc_score

from monitor.forecast.evaluation import Evaluation
from monitor.forecast.scores import Estimate, Scored, Scorer, p_value


def trials(seed, days=140):
    rng, hours = np.random.default_rng(seed), np.arange(24.0 * days)
    probability = rng.choice([0.01, 0.02, 0.05, 0.2], len(hours), p=[0.5, 0.3, 0.15, 0.05])
    attack, no = rng.random(len(hours)) < probability, np.zeros(len(hours), bool)
    numbers = (hours // 24).astype(int), (hours % 24).astype(int)
    usual, warned = np.full(len(hours), 0.0285), np.where(probability > 0.1, 0.0, np.nan)
    return Scored(hours, hours + 1, *numbers, attack, no, probability, usual, ~no, warned)


def test_scores_agree_with_scikit_learn_also_with_ties():
    made = trials(0)
    found = Scorer(made).scores()
    assert found.auc.value == pytest.approx(roc_auc_score(made.attack, made.probability))
    own, usual = (brier_score_loss(made.attack, p) for p in (made.probability, made.reference))
    assert found.brier_skill.value == pytest.approx(1 - own / usual)


def test_warnings_are_counted_and_timed():
    made = trials(0, 14)
    warned, attack = np.full(336, np.nan), np.isin(np.arange(336), [12, 14, 104, 300])
    warned[10:20], warned[100:111] = np.arange(10), np.arange(11)
    found = Scorer(replace(made, attack=attack, warned_for=warned)).scores()
    assert [each.value for each in found[2:]] == pytest.approx([3 / 4, 21 / 336, 1, 4])


def test_intervals_hold_the_truth_about_as_often_as_they_say():
    large = trials(999, 20000)
    truth = roc_auc_score(large.attack, large.probability)
    found = [Scorer(trials(seed)).scores().auc for seed in range(100)]
    assert 88 <= sum(each.low <= truth <= each.high for each in found) < 100


def test_calibration_bands_hold_every_horizon_and_their_own_rates():
    bands = Scorer(made := trials(1, 1400)).calibration()
    assert sum(band.horizons for band in bands) == len(made.attack)
    assert all(band.observed.value == pytest.approx(band.forecast, rel=0.2) for band in bands)


def test_p_value_finds_a_link_and_is_not_fooled_by_clusters_or_the_time_of_day():
    made, rng, found = trials(0), np.random.default_rng(0), []
    assert p_value(made, made.probability) < 0.01
    morning = made.slots < 6
    for _ in range(200):
        bad_days, slow = np.repeat(rng.normal(size=(2, 28)), 120, axis=1)
        attack = morning & (bad_days > 0.5) & (rng.random(len(slow)) < 0.3)
        found.append(p_value(replace(made, attack=attack), slow + 3 * morning))
    assert 0.01 <= np.mean(np.array(found) < 0.05) <= 0.09


@pytest.mark.parametrize(
    ("days", "p", "words"),
    [
        (16, 0.4, "were not shown to beat"),
        (16, 0.01, "forecasts beat"),
        (49, 0.4, "perhaps by time of day alone"),
    ],
)
def test_the_interval_of_a_few_weeks_makes_no_claim_alone(days, p, words):
    made = trials(0, days)
    scores = Scorer(made).scores()._replace(brier_skill=Estimate(0.01, 0.001, 0.02))
    assert words in Evaluation(made, None, scores, p).verdict
