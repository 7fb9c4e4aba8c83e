"""Issuing forecasts into the store, on an injected clock."""

from zoneinfo import ZoneInfo

import pytest
import sqlalchemy as sa

from monitor.core.diary import Attack, Cover, Diary, Span
from monitor.core.forecast import State
from monitor.service.forecasting import look_back, update_forecasts
from monitor.service.models import load_model
from monitor.store.alerts import news_after
from monitor.store.database import Store
from monitor.store.diaries import TYPED, add_to_diary, load_diary, remove_attack, remove_cover
from monitor.store.exports import EXPORTS
from monitor.store.patients import Patient, ensure_patient
from tests.records import at, covered, record

MODEL = load_model("seizure-hourly")
ONSETS = record(40, 0)[1]
CLUSTERS = [at(24 * day + hour) for day in range(0, 60, 6) for hour in (3.5, 4.5, 5.5, 6.5)]


class Case:
    def __init__(self, home, name="p"):
        self.store, self.patient = Store(home), Patient(name, ZoneInfo("UTC"))
        with self.store.writing() as connection:
            ensure_patient(connection, self.patient, at(0))

    def add(self, onsets, hours=0):
        diary = Diary(tuple(Attack(onset, onset) for onset in onsets))
        with self.store.writing() as connection:
            add_to_diary(connection, self.patient, diary, TYPED, at(hours))
        return self

    def update(self, hours, **options):
        return update_forecasts(self.store, self.patient, MODEL, at(hours), **options)

    def outlook(self, hours, **options):
        return look_back(self.store, self.patient, self.update(hours, **options).track)

    def sent(self):
        with self.store.reading() as connection:
            return [row["type"] for row in news_after(connection, 0)]

    def export(self, table):
        with self.store.reading() as connection:
            header, rows = EXPORTS[table](connection, self.patient)
            return [dict(zip(header, row, strict=True)) for row in rows]


def test_live_updates_agree_with_one_replay_and_alert_once_for_each_change(home):
    live, late = Case(home, "live"), Case(home, "late").add(CLUSTERS[:28])
    for hours in range(24 * 20, 24 * 40 + 1, 12):
        live.add(onset for onset in CLUSTERS if onset < at(hours)).update(hours)
    outlook = late.outlook(24 * 40)
    for table, keys in (
        ("forecasts", ["time", "state", "probability"]),
        ("alerts", ["time", "type"]),
    ):
        first, second = (
            [[row[key] for key in keys] for row in case.export(table)] for case in (live, late)
        )
        assert [row[:2] for row in first] == [row[:2] for row in second]
        assert [row[2:] for row in first] == [pytest.approx(row[2:], abs=1e-12) for row in second]
    opened = [row["time"] for row in late.export("alerts") if row["type"] == "risk_window.opened"]
    assert opened == [window.start for window in outlook.windows] != []
    assert late.update(24 * 40).n_new_alerts == 0


def test_late_entry_changes_later_forecasts_and_no_issued_one(home):
    plain, amended = Case(home, "a").add(ONSETS), Case(home, "b").add(ONSETS)
    amended.update(24 * 35)
    issued = amended.export("forecasts")
    later = amended.add([at(24 * 35 - 2)]).update(24 * 35 + 1)
    assert amended.export("forecasts")[:-1] == issued
    assert later.current.probability != plain.update(24 * 35 + 1).current.probability
    with (
        pytest.raises(sa.exc.IntegrityError, match="never rewritten"),
        amended.store.writing() as connection,
    ):
        connection.exec_driver_sql("UPDATE forecasts SET probability = 0")


def test_history_is_marked_as_replayed_and_the_current_forecast_is_not(home):
    case = Case(home).add(ONSETS)
    case.update(24 * 40 + 0.5)
    assert [row["replayed"] for row in case.export("forecasts")[-2:]] == [True, False]


def test_old_record_is_not_run_on_to_today_so_that_more_of_it_can_be_added(home):
    case = Case(home)
    assert case.update(24 * 900).current.state is State.NO_DATA
    assert case.add(ONSETS[:15]).update(24 * 900).current.state is State.NO_DATA
    assert case.outlook(24 * 900).forecasts[-2].time <= ONSETS[14]
    whole = Case(home, "whole").add(ONSETS).outlook(24 * 900)
    assert case.add(ONSETS).outlook(24 * 900).windows == whole.windows


def test_window_that_is_open_when_the_record_ends_is_closed(home):
    case = Case(home).add(CLUSTERS)
    assert case.outlook(24 * 900).forecasts[-2].state is State.RAISED
    last = case.export("alerts")[-1]
    assert (last["type"], last["state"]) == ("risk_window.closed", "no_data")
    assert case.update(24 * 901).n_new_alerts == 0


def test_older_data_that_come_late_are_reported_and_can_be_replayed_afresh(home):
    case = Case(home).add(ONSETS[10:])
    assert not case.update(24 * 40).has_late_data
    first = case.export("forecasts")
    assert case.add(ONSETS, 24 * 40 + 0.1).update(24 * 40 + 0.2).has_late_data
    whole = Case(home, "whole").add(ONSETS).outlook(24 * 40 + 0.3)
    assert case.outlook(24 * 40 + 0.3, afresh=True).forecasts == whole.forecasts
    assert case.outlook(24 * 40 + 0.4).windows == whole.windows
    assert case.export("forecasts")[: len(first)] == first


@pytest.mark.parametrize("is_mistaken", [False, True])
def test_new_track_tells_consumers_only_what_has_changed(home, is_mistaken):
    case, hours = Case(home).add(CLUSTERS[:25]), 24 * 36 + 4.2
    assert case.update(hours).current.state is State.RAISED
    if is_mistaken:
        with case.store.writing() as connection:
            remove_attack(connection, case.patient, Attack(CLUSTERS[24], CLUSTERS[24]))
            remove_cover(connection, case.patient, Span(at(24 * 31), at(24 * 37)))
    case.update(hours + 0.1, afresh=True)
    assert case.sent() == ["risk_window.opened"] + ["risk_window.closed"] * is_mistaken


@pytest.mark.parametrize("live", [False, True])
def test_today_waits_for_yesterdays_row(home, live):
    model, case = load_model("seizure-daily"), Case(home)

    def write(days):
        onsets = [at(24 * day + 12) for day in range(days) if day % 10 < 3]
        with case.store.writing() as connection:
            add_to_diary(connection, case.patient, covered(onsets, days), TYPED, at(24 * days + 8))

    def state(hours):
        return update_forecasts(case.store, case.patient, model, at(hours), live=live).current.state

    write(91)
    assert state(24 * 91 + 9) is State.RAISED
    assert state(24 * 92) is State.NO_DATA
    write(92)
    assert state(24 * 92 + 9) in (State.RAISED, State.NOT_RAISED)
    assert case.export("forecasts")[-1]["time"] == at(24 * 92)


def test_rare_typed_attacks_have_the_quiet_time_between_them_in_their_rate(home):
    case = Case(home).add([at(24 * 120 * n) for n in range(7)])
    with case.store.reading() as connection:
        diary = load_diary(connection, case.patient)
    assert diary.spans == (Span(at(0), at(24 * 720), Cover.IMPLIED),)
