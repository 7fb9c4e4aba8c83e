"""The forecast on tables: causality, states, learning and drivers."""

import json
from dataclasses import asdict
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter
from scipy.special import logit
from sklearn.metrics import roc_auc_score

from monitor.core.diary import Attack, Cover, Diary, Span, joined
from monitor.core.forecast import State
from monitor.core.settings.model import Learning, Model, Thresholds
from monitor.forecast.fit import Fit
from monitor.forecast.replay import Past, Record, needed_since, replay
from tests.records import ZERO, at, covered, record

ZONE = ZoneInfo("UTC")
HOURLY = Model(name="m", horizon="hour")
ZONES = st.sampled_from([ZoneInfo(name) for name in ("Europe/Amsterdam", "Asia/Kolkata")])


def forecasts(values, diary, until, model=HOURLY):
    return replay(Record.whole(diary, ZONE, values), model, until).forecasts


def facts(found):
    return [(each.time, each.state, each.basis) for each in found]


def probabilities(found):
    return np.array([each.probability for each in found], float)


def known_by(until, seed, zone):
    """A record as it stood at some time, with a change of series and some undated hours."""
    values, onsets = record(40, seed)
    # Every fourth attack has only its date, and is known when that day is over.
    attacks = [
        Attack.at(o if i % 4 else o.astimezone(zone).date(), zone) for i, o in enumerate(onsets)
    ]
    values.loc[values["hours"] > ZERO + 24 * 32, "series"] = 2
    known = tuple(sorted(attack for attack in attacks if attack.latest <= until))
    spans = [Span(a.earliest, max(b.latest for b in known), Cover.IMPLIED) for a in known[:1]]
    values = values[values["hours"] < until.timestamp() / 3600]
    return Record.whole(Diary(known, tuple(spans)), zone, values)


@settings(max_examples=10)
@given(
    seed=st.integers(0, 99),
    cut_hours=st.floats(24 * 6, 24 * 33),
    horizon=st.sampled_from(["hour", "day"]),
    zone=ZONES,
    lapse=st.sampled_from([1, 60]),
)
def test_cutting_off_the_future_changes_no_earlier_forecast(seed, cut_hours, horizon, zone, lapse):
    learning = Learning(min_attacks=2, diary_lapse_days=lapse)
    model = Model(name="m", horizon=horizon, learning=learning)
    early, whole = (
        replay(known_by(until, seed, zone), model, until) for until in (at(cut_hours), at(24 * 36))
    )
    count = len(early.forecasts)
    assert facts(early.forecasts) == facts(whole.forecasts[:count])
    np.testing.assert_allclose(early.probabilities, whole.probabilities[:count], atol=1e-8)
    told = [each[:4] for each in whole.notices if each.time <= at(cut_hours)]
    assert [each[:4] for each in early.notices] == told


@settings(max_examples=6)
@given(
    seed=st.integers(0, 99),
    steps=st.lists(st.floats(30, 24 * 34), min_size=3, max_size=8),
    horizon=st.sampled_from(["hour", "day"]),
    zone=ZONES,
)
def test_going_on_from_stored_fits_gives_what_one_replay_gives(seed, steps, horizon, zone):
    model = Model(name="m", horizon=horizon, learning=Learning(min_attacks=2))
    past, issued, notices = Past(), [], []
    for until in map(at, [*sorted(steps), 24 * 35]):
        if past.forecast and until < past.forecast.end:
            continue
        known = known_by(until, seed, zone)
        if past.fits:
            since = needed_since(known, model, past, until)[0].timestamp() / 3600
            recent = known.values[known.values["hours"] >= since]
            known = Record(known.diary, zone, recent, known.beginnings)
        done = replay(known, model, until, past)
        issued, notices = issued + done.forecasts, notices + done.notices
        fits = [
            TypeAdapter(Fit).validate_python(json.loads(json.dumps(asdict(f)))) for f in done.fits
        ]
        changes = [each.time for each in notices if each.kind == "baseline.changed"]
        past = Past(issued[-1], [*past.fits, *fits], max(changes, default=None))
    whole = replay(known_by(at(24 * 35), seed, zone), model, at(24 * 35))
    assert facts(issued) == facts(whole.forecasts)
    np.testing.assert_allclose(probabilities(issued), probabilities(whole.forecasts), atol=1e-8)
    assert sorted(each[:2] for each in notices) == sorted(each[:2] for each in whole.notices)


@pytest.mark.parametrize("cut_hours", [24 * 30 + 3, 24 * 33 + 15, 24 * 36 + 3])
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
        return forecasts(values, diary, at(cut_hours))[-1]

    assert last(at(cut_hours)) == last(at(24 * 40))


@pytest.mark.parametrize("direction", [1, -1])
def test_direction_of_a_feature_is_learned_and_it_is_named_as_a_driver(direction):
    values, onsets = record(120, 1, direction)
    diary, scores = covered(onsets, 120), []
    for table in (values[:0], values):
        late = forecasts(table, diary, at(24 * 120 - 1))[24 * 30 :]
        truth = [any(each.time <= onset < each.end for onset in onsets) for each in late]
        scores.append(roc_auc_score(truth, probabilities(late)))
    assert scores[1] > max(0.75, scores[0] + 0.05)
    assert max(late, key=lambda each: each.probability).drivers[0].name == "rPCI"
    moves = [sum(np.log(driver.odds_ratio) for driver in each.drivers) for each in late]
    rates = np.array([each.base_rate for each in late])
    np.testing.assert_allclose(moves, logit(probabilities(late)) - logit(rates), atol=0.1)


def test_time_in_warning_keeps_near_its_budget():
    values, onsets = record(120, 1)
    shares = []
    for budget in (1.0, 0.03):
        limits = Thresholds(open_odds_ratio=1.2, close_odds_ratio=1, max_time_share=budget)
        model = Model(name="m", horizon="hour", warning=limits)
        late = forecasts(values, covered(onsets, 120), at(24 * 120), model)[24 * 40 :]
        shares.append(np.mean([each.state is State.RAISED for each in late]))
    assert 0 < shares[1] < 0.06 < 0.12 < shares[0]


def test_states_without_enough_to_go_on():
    values, onsets = record(30, 0)
    assert {each.state for each in forecasts(values[:0], Diary(), at(5))} == {State.NO_DATA}
    assert forecasts(values, Diary(), at(24 * 30))[-1].state is State.LEARNING
    late = forecasts(values, covered(onsets, 30), at(24 * 40))
    assert (late[24 * 5].state, late[24 * 5].probability) == (State.LEARNING, None)
    assert late[24 * 29].basis == "diary+probing"
    assert (late[-1].state, late[-1].probability, late[-1].levels) == (State.NO_DATA, None, ())


def test_outage_is_told_once_and_never_shown_as_low_risk_until_the_diary_has_taken_over():
    values, onsets = record(45, 0)
    values = values[values["hours"] < ZERO + 24 * 30]
    done = replay(Record.whole(covered(onsets, 45), ZONE, values), HOURLY, at(24 * 45))
    assert State.NOT_RAISED not in {each.state for each in done.forecasts[24 * 31 : 24 * 37]}
    assert {each.basis for each in done.forecasts[24 * 38 :]} == {"diary"}
    assert [n.time for n in done.notices if n.kind == "data.stale"] == [at(24 * 30 + 12)]


def test_new_series_is_not_shown_as_low_risk_before_it_is_learned():
    values, onsets = record(40, 0)
    values.loc[values["hours"] > ZERO + 24 * 30, "series"] = 2
    found = forecasts(values, covered(onsets, 40), at(24 * 36))
    assert {each.state for each in found[24 * 31 :]} - {State.RAISED} == {State.LEARNING}


def test_days_that_were_not_kept_are_no_data_even_in_a_running_list():
    values, onsets = record(40, 0)
    attacks = tuple(Attack(onset, onset) for onset in onsets if onset < at(24 * 30))
    diary = Diary(attacks, (Span(at(24 * 30), at(24 * 40), Cover.UNKNOWN),))
    found = forecasts(values[:0], diary, at(24 * 39))
    assert {each.state for each in found if each.time >= at(24 * 30)} == {State.NO_DATA}


@pytest.mark.parametrize("value", [0.0, 0.3, 1e-9, 1e9])
@pytest.mark.parametrize("se", [np.nan, 0.0])
def test_feature_that_never_moves_does_no_harm(value, se):
    values, onsets = record(22, 0)
    flat = values.assign(value=value, se=se, chance=np.nan)
    done = replay(Record.whole(covered(onsets, 22), ZONE, flat), HOURLY, at(24 * 22))
    assert 0 < min(done.probabilities[24:]) <= max(done.probabilities[24:]) < 0.5
    assert done.notices == []


@pytest.mark.parametrize("lost", ["rpci", "nnei"])
def test_losing_one_feature_is_an_outage_only_if_the_model_leans_on_it(lost):
    values, onsets = record(120, 1)
    values = pd.concat([values, record(120, 9)[0].assign(feature="nnei")])
    values = values[(values["feature"] != lost) | (values["hours"] < ZERO + 24 * 115)]
    done = replay(Record.whole(covered(onsets, 120), ZONE, values), HOURLY, at(24 * 119))
    states = {each.state for each in done.forecasts[24 * 116 :]} - {State.RAISED}
    told = [n.facts["newest"] for n in done.notices if n.kind == "data.stale" and n.still_holds]
    if lost == "rpci":
        assert (states, told) == ({State.NO_DATA}, [at(24 * 115).isoformat()])
    else:
        assert (states, told) == ({State.NOT_RAISED}, [])


def test_probing_once_a_day_is_no_daily_outage():
    values, onsets = record(60, 0)
    done = replay(Record.whole(covered(onsets, 60), ZONE, values[9::24]), HOURLY, at(24 * 59))
    assert State.NO_DATA not in {each.state for each in done.forecasts[24 * 10 :]}
    assert [n for n in done.notices if n.kind == "data.stale" and n.time > at(24 * 10)] == []


def test_list_of_frequent_attacks_lapses_long_before_sixty_days():
    attacks = tuple(Attack(at(37 * n), at(37 * n)) for n in range(20))
    found = forecasts(record(1, 0)[0][:0], Diary(attacks), at(37 * 19 + 24 * 20))
    assert found[37 * 19 + 24 * 14].probability is not None
    assert {each.state for each in found[37 * 19 + 24 * 14 + 1 :]} == {State.NO_DATA}


def test_clocks_that_shift_by_half_an_hour_change_no_earlier_forecast():
    values, onsets = record(45, 0)  # They go back on 7 April.
    whole = Record.whole(covered(onsets, 45), ZoneInfo("Australia/Lord_Howe"), values)
    early, late = (replay(whole, HOURLY, at(24 * days)).probabilities for days in (30, 44))
    np.testing.assert_allclose(early, late[: len(early)], atol=1e-8)
