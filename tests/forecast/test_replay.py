"""The forecast on tables: causality, states, learning and windows."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from monitor.core.diary import Attack, Cover, Diary, Span, joined
from monitor.core.model import Forecast, Learning, Model, State, Thresholds, Tracking
from monitor.forecast.hours import horizon_edges, to_hours
from monitor.forecast.outcomes import outcomes
from monitor.forecast.replay import replay
from monitor.forecast.tracker import track
from monitor.forecast.windows import risk_state, risk_windows
from tests.records import START, at, record

ZONE = ZoneInfo("UTC")
HOURLY = Model(name="m", horizon="hour", learning=Learning(refit_days=3))


def facts(forecasts):
    return [(each.time, each.state, each.basis) for each in forecasts]


def probabilities(forecasts):
    return np.array([each.probability for each in forecasts], float)


@settings(max_examples=20)
@given(
    seed=st.integers(0, 99),
    cut_hours=st.floats(24, 24 * 39),
    horizon=st.sampled_from(["hour", "day"]),
    zone=st.sampled_from([ZoneInfo(name) for name in ("Europe/Amsterdam", "Asia/Kolkata")]),
    lapse=st.sampled_from([1, 60]),
)
def test_cutting_off_the_future_changes_no_earlier_forecast(seed, cut_hours, horizon, zone, lapse):
    values, onsets = record(40, seed)
    # Every fourth attack has only its date, and is known when that day is over.
    attacks = [
        Attack.at(o if i % 4 else o.astimezone(zone).date(), zone) for i, o in enumerate(onsets)
    ]
    values.loc[values["end"] > at(24 * 25), "series"] = 2
    learning = Learning(refit_days=3, min_attacks=2, diary_lapse_days=lapse)
    model, cut = Model(name="m", horizon=horizon, learning=learning), at(cut_hours)

    def forecasts(until):
        known = tuple(sorted(attack for attack in attacks if attack.latest <= until))
        spans = tuple(
            Span(known[0].earliest, max(a.latest for a in known), Cover.IMPLIED) for _ in known[:1]
        )
        return replay(values[values["end"] < until], Diary(known, spans), model, zone, until)

    early = forecasts(cut)
    whole = [each for each in forecasts(at(24 * 40)) if early[0].time <= each.time <= cut]
    assert facts(early) == facts(whole)
    np.testing.assert_allclose(probabilities(early), probabilities(whole), atol=1e-8)


@pytest.mark.parametrize("cut_hours", [24 * 30 + 3, 24 * 33 + 15, 24 * 36 + 3, 24 * 37])
def test_a_days_row_has_no_effect_before_that_day_is_over(cut_hours):
    values, onsets = record(40, 0)
    attacks = [Attack(o, o, False) for o in onsets if o < at(24 * 30)]
    attacks.append(Attack.at(at(24 * 33).date(), ZONE, keeps_open=False))

    def last(until):
        days = [Span(at(24 * d), at(24 * d + 24)) for d in range(40) if d not in (34, 35)]
        diary = Diary(
            tuple(a for a in attacks if a.latest <= until),
            tuple(joined([s for s in days if s.end <= until])),
        )
        return replay(values, diary, HOURLY, ZONE, at(cut_hours))[-1]

    assert last(at(cut_hours)) == last(at(24 * 40))


def covered(onsets, days):
    return Diary(tuple(Attack(o, o, False) for o in onsets), (Span(START, at(24 * days)),))


@pytest.mark.parametrize("direction", [1, -1])
def test_direction_of_a_feature_is_learned(direction):
    values, onsets = record(120, 1, direction)
    diary, scores = covered(onsets, 120), []
    for table in (values, values[:0]):
        late = replay(table, diary, HOURLY, ZONE, at(24 * 120 - 1))[24 * 30 :]
        truth = [any(each.time <= onset < each.end for onset in onsets) for each in late]
        scores.append(roc_auc_score(truth, probabilities(late)))
    assert scores[0] > max(0.75, scores[1] + 0.05)


def test_states_without_enough_to_go_on():
    values, onsets = record(30, 0)
    assert {each.state for each in replay(values[:0], Diary(), HOURLY, ZONE, at(5))} == {
        State.NO_DATA
    }
    assert replay(values, Diary(), HOURLY, ZONE, at(24 * 30))[-1].state is State.LEARNING
    late = replay(values, covered(onsets, 30), HOURLY, ZONE, at(24 * 40))
    assert (late[24 * 5].state, late[24 * 5].probability) == (State.LEARNING, None)
    assert late[24 * 29].basis == "diary+probing"
    assert (late[-1].state, late[-1].probability) == (State.NO_DATA, None)


def test_outage_is_never_shown_as_low_risk_until_the_diary_has_taken_over():
    values, onsets = record(45, 0)
    values = values[values["end"] < at(24 * 30)]
    forecasts = replay(values, covered(onsets, 45), HOURLY, ZONE, at(24 * 45))
    assert State.NOT_RAISED not in {each.state for each in forecasts[24 * 31 : 24 * 37]}
    assert {each.basis for each in forecasts[24 * 38 :]} == {"diary"}


def test_new_series_is_not_shown_as_low_risk_before_it_is_learned():
    values, onsets = record(40, 0)
    values.loc[values["end"] > at(24 * 30), "series"] = 2
    forecasts = replay(values, covered(onsets, 40), HOURLY, ZONE, at(24 * 36))
    assert {each.state for each in forecasts[24 * 31 :]} - {State.RAISED} == {State.LEARNING}


def test_unwritten_day_is_not_attack_free():
    days = to_hours([START])[0] + 24 * np.arange(41.0)
    attacks = tuple(
        Attack(at(24 * day + 9), at(24 * day + 9), day == 20) for day in range(0, 21, 2)
    )
    spans = Span(START, at(24 * 22)), Span(at(24 * 22), at(24 * 30), Cover.UNKNOWN)
    found = outcomes(Diary(attacks, spans), days[:-1], days[1:], days[:-1], 24 * 60)
    assert np.isinf(found.known_at[22:]).all()
    assert not found.diary_is_fresh[23:].any()
    assert np.expm1(found.history[30, 3]) == pytest.approx(3.5)  # A week at the rate so far.


def test_days_that_were_not_kept_are_no_data_even_in_a_running_list():
    values, onsets = record(40, 0)
    attacks = tuple(Attack(onset, onset) for onset in onsets if onset < at(24 * 30))
    diary = Diary(attacks, (Span(at(24 * 30), at(24 * 40), Cover.UNKNOWN),))
    forecasts = replay(values[:0], diary, HOURLY, ZONE, at(24 * 39))
    assert {each.state for each in forecasts if each.time >= at(24 * 30)} == {State.NO_DATA}


def series(value, se=0.02, chance=0.1):
    hours = to_hours([START])[0] + np.arange(len(value)) + 0.5
    table = pd.DataFrame({"hours": hours, "value": value, "se": se, "chance": chance})
    return track(table, hours + 0.5, ZONE, Tracking())


NOISE = 0.3 + np.random.default_rng(0).normal(0, 0.02, 480)


def test_tracker_sets_the_daily_rhythm_apart_from_a_step():
    hours = np.arange(480)
    deviation = series(NOISE + 0.05 * np.cos(2 * np.pi * hours / 24) + 0.1 * (hours >= 450))
    assert np.isnan(deviation[:47]).all()
    assert np.abs(deviation[240:450]).max() < 1.5 < deviation[455:470].min()


def test_tracker_weighs_a_value_by_its_error():
    spike = np.arange(480) == 400
    sure, unsure = (
        series(NOISE + 0.2 * spike, np.where(spike, se, 0.02))[400] for se in (0.02, 0.3)
    )
    assert abs(unsure - series(NOISE)[400]) < 0.3 * abs(sure - series(NOISE)[400])


def test_nights_of_few_trials_do_not_look_like_a_change():
    chance = np.where(np.arange(480) // 10 % 7 == 6, 0.2, 0.1)
    corrected, plain = (series(NOISE + chance, chance=stated) for stated in (chance, 0.1))
    assert corrected[410:420].mean() < 0.25 * plain[410:420].mean()


def test_date_without_time_is_an_attack_on_that_day_and_at_no_hour():
    diary = Diary((Attack.at(date(2024, 3, 2), ZONE),), (Span(START, at(72)),))
    hours = to_hours([START])[0] + np.arange(73.0)
    hourly = outcomes(diary, hours[:-1], hours[1:], hours[:-1] // 24 * 24, 24)
    assert not hourly.attack.any()
    assert np.isinf(hourly.known_at).tolist() == [False] * 24 + [True] * 24 + [False] * 24
    assert outcomes(diary, hours[:-1:24], hours[24::24], hours[:-1:24], 24).attack.tolist() == [
        False,
        True,
        False,
    ]


@pytest.mark.parametrize(("day", "hours"), [((3, 31), 23), ((10, 27), 25)])
def test_horizons_follow_the_local_clock(day, hours):
    zone, noon = ZoneInfo("Europe/Amsterdam"), datetime(2024, *day, 12, tzinfo=UTC)
    start, end = horizon_edges(noon, noon, "day", zone)
    assert (start.astimezone(zone).hour, end - start) == (0, timedelta(hours=hours))
    assert len(horizon_edges(start, end - timedelta(minutes=1), "hour", zone)) == hours + 1


def test_window_opens_high_and_closes_low():
    state, forecasts = State.NO_DATA, []
    for hour, probability in enumerate([0.015, 0.03, 0.015, 0.011, 0.015, 0.05]):
        state = risk_state(probability, 0.01, state, Thresholds())
        forecasts.append(Forecast(at(hour), at(hour + 1), state, probability))
    found = [(each.start, each.end, each.peak) for each in risk_windows(forecasts)]
    assert found == [(at(1), at(3), 0.03), (at(5), at(6), 0.05)]
