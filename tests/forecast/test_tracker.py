"""Following a feature, and noticing that it has changed."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from monitor.core.diary import Diary
from monitor.core.settings.model import Model, Notices
from monitor.forecast.change import changes
from monitor.forecast.readings import pool
from monitor.forecast.replay import Record, replay
from monitor.forecast.tracker import Tracker
from tests.records import ZERO, at

ZONE = ZoneInfo("UTC")
HOURS = np.arange(480)
NOISE = 0.3 + np.random.default_rng(0).normal(0, 0.02, 480)
SLEEP = 0.1 * (HOURS % 24 < 7)


def table(value, se=0.02, chance=0.1):
    numbers = {"hours": ZERO + np.arange(len(value)) + 0.5, "value": value, "se": se}
    return pd.DataFrame({"series": 1, "feature": "rpci", **numbers, "chance": chance}).dropna()


def follow(*arguments, **options):
    """Learn from 16 days. Give the level, its SD and its trend after each hour's value."""
    ((source, readings),) = pool(table(*arguments, **options), ZERO).items()
    tracker = Tracker.start(source, readings.between(0, ZERO + 384), ZONE)
    trace, _ = tracker.follow(readings, ZERO + HOURS + 1, ZONE)
    return tracker.variation.scale * np.array([trace.parts.sum(axis=1), trace.sd, trace.trend])


def wander(seed=1):
    shocks = np.random.default_rng(seed).normal(0, 0.008, 480)
    return np.convolve(shocks, np.exp(-HOURS / 12))[:480]


def test_sleep_is_set_apart_from_a_slow_deviation_that_is_smaller():
    level, sd, _ = follow(NOISE + SLEEP + wander())
    assert np.corrcoef(level, wander())[0, 1] > 0.7
    assert abs(np.corrcoef(level - wander(), SLEEP)[0, 1]) < 0.3
    assert np.mean(abs(level - wander()) < 2 * sd) > 0.85


def test_step_shows_in_level_and_trend():
    level, _, trend = follow(NOISE + SLEEP + wander() + 0.1 * (HOURS >= 440))
    assert level[455:].min() > max(0.05, level[:440].max())
    assert trend[455:462].min() > 0.04


def test_value_is_weighed_by_its_error_and_an_outlier_is_resisted():
    spike, base = HOURS == 400, NOISE + wander()

    def move(size, se):
        return follow(base + size * spike, np.where(spike, se, 0.02))[0, 400] - follow(base)[0, 400]

    assert abs(move(0.05, 0.3)) < 0.5 * move(0.05, 0.02)
    assert abs(move(50, 0.02)) < 0.03


def test_uncertainty_grows_in_an_outage_and_the_level_fades():
    level, sd, _ = follow(np.where(HOURS < 400, NOISE + wander() + 0.08 * (HOURS > 388), np.nan))
    assert (np.diff(sd[400:]) > 0).all()
    assert abs(level[-1]) < 0.5 * level[399]


def test_nights_of_few_trials_do_not_look_like_a_change():
    chance = np.where(HOURS // 10 % 7 == 6, 0.2, 0.1)
    corrected, plain = (follow(NOISE + chance, chance=stated)[0] for stated in (chance, 0.1))
    assert corrected[412:420].mean() < 0.25 * plain[412:420].mean()


def notices(value, **settings):
    model = Model(name="m", horizon="hour", change=Notices(**settings))
    done = replay(Record.whole(Diary(), ZONE, table(value[:168])), model, at(168))
    return [(each.kind, each.time, each.facts["direction"]) for each in done.notices]


@pytest.mark.parametrize(("step", "direction"), [(0.08, "up"), (-0.08, "down")])
def test_lasting_change_in_the_first_week_is_told_once(step, direction):
    value = NOISE + SLEEP + step * (HOURS >= 108)
    assert notices(value) == [("baseline.changed", at(120), direction)]
    assert notices(value, false_per_month=0) == []


def test_sleep_and_a_short_burst_are_no_change():
    assert notices(NOISE + SLEEP + 0.5 * ((HOURS >= 108) & (HOURS < 112))) == []


@pytest.mark.parametrize("allowed", [0.5, 3])
def test_false_notices_keep_within_the_setting(allowed):
    rng, months = np.random.default_rng(0), 24
    hours = np.arange(24 * 30 * months)
    slow = np.convolve(rng.normal(0, 0.006, len(hours)), np.exp(-HOURS / 24))[: len(hours)]
    value = slow + 0.1 * (hours % 24 < 7) + rng.normal(0.3, 0.02, len(hours))
    count = len(
        changes(pool(table(value), ZERO), ZERO + hours, ZONE, Notices(false_per_month=allowed))
    )
    assert allowed / 10 < count / months <= allowed
