"""Horizons, what a diary says of them, and risk windows."""

from datetime import UTC, date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from monitor.core.diary import Attack, Cover, Diary, Span
from monitor.core.forecast import Forecast, State
from monitor.core.settings.model import Thresholds
from monitor.forecast.hours import Horizons, to_moment
from monitor.forecast.outcomes import outcomes
from monitor.forecast.windows import risk_windows, warnings
from tests.records import START, at

ZONE = ZoneInfo("UTC")


def test_unwritten_day_is_not_attack_free():
    attacks = tuple(Attack(at(24 * d + 9), at(24 * d + 9), d == 20) for d in range(0, 21, 2))
    spans = Span(START, at(24 * 22)), Span(at(24 * 22), at(24 * 30), Cover.UNKNOWN)
    days = Horizons.between(START, at(24 * 39), "day", ZONE)
    found = outcomes(Diary(attacks, spans), days, 24 * 60)
    assert np.isinf(found.known_at).tolist() == [False] * 22 + [True] * 18
    assert not found.diary_is_fresh[23:].any()


def test_date_without_time_is_an_attack_on_that_day_and_at_no_hour():
    diary = Diary((Attack.at(date(2024, 3, 2), ZONE),), (Span(START, at(72)),))
    hours = Horizons.between(START, at(71), "hour", ZONE)
    hourly = outcomes(diary, hours, 24)
    assert not hourly.attack.any()
    assert np.isinf(hourly.known_at).tolist() == [False] * 24 + [True] * 24 + [False] * 24
    assert outcomes(diary, hours.daily(), 24).attack.tolist() == [False, True, False]


@pytest.mark.parametrize(("day", "hours"), [((3, 31), 23), ((10, 27), 25)])
def test_horizons_follow_the_local_clock(day, hours):
    zone, noon = ZoneInfo("Europe/Amsterdam"), datetime(2024, *day, 12, tzinfo=UTC)
    whole = Horizons.between(noon, noon, "day", zone)
    assert to_moment(whole.starts[0]).astimezone(zone).hour == 0
    assert (whole.ends - whole.starts).tolist() == [hours]
    assert len(Horizons.between(noon, noon, "hour", zone).starts) == hours


def test_window_opens_high_closes_low_and_does_not_outlast_the_data():
    ratios = np.array([1.5, 3, 1.5, 1.1, 1.5, 5, np.nan, 1.5])
    states = np.where(warnings(ratios, False, 2, Thresholds()), "raised", "not_raised")
    issued = [Forecast(at(h), at(h + 1), State(s), ratios[h] / 100) for h, s in enumerate(states)]
    found = [(each.start, each.end, each.peak) for each in risk_windows(issued)]
    assert found == [(at(1), at(3), 0.03), (at(5), at(6), 0.05)]
