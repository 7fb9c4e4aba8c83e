"""`series import`, from a file to the values that forecasts get."""

import json
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy as sa

from monitor.core import clock
from monitor.core.measurement import Flag, Measurement, Value
from monitor.forecast.hours import to_moment
from monitor.service.forecasting import load_record
from monitor.service.pipeline import load_schedule
from monitor.store.blocks import Origin, save_measurements
from monitor.store.database import Store
from monitor.store.patients import require_patient
from monitor.store.schema import blocks
from monitor.store.series import Protocol

HEADER = "time,feature,value,se\n"
NOON = datetime(2024, 7, 1, 12, tzinfo=UTC)


@pytest.fixture
def put(run, tmp_path):
    def call(text, words="", name="s.csv", patient="p", zone="UTC", status=0):
        (tmp_path / name).write_text(text, "utf-8")
        command = f"series import --patient {patient} --timezone {zone} {words}"
        return run(command, tmp_path / name, status=status)

    return call


@pytest.fixture
def usable(home):
    def call(patient="p"):
        with Store(home).reading() as connection:
            values = load_record(connection, require_patient(connection, patient)).values
        values["end"] = values["hours"].map(to_moment)
        return values.astype(object).where(values.notna(), None).to_dict("records")

    return call


def test_values_reach_forecasts_and_exports_and_twice_changes_nothing(put, run, usable, tmp_path):
    text = HEADER + "2024-07-01 13:00,rPCI,0.3,0\n2024-07-01 12:00,rPCI,0.2,0.01\n"
    text += "2024-07-01 12:00,Heart rate,,\n"
    first = put(text)
    assert "Added 3 values; 0 changed; 0 already there" in first.out
    assert "Created patient 'p'" in first.err
    assert [(row["end"], row["feature"], row["value"], row["se"]) for row in usable()] == [
        (NOON, "rpci", 0.2, 0.01),
        (NOON + timedelta(hours=1), "rpci", 0.3, None),
    ]
    tables = [run(f"export {name} --patient p") for name in ("features", "blocks", "series")]
    assert [len(table.rows) for table in tables] == [3, 2, 1]
    missing = tables[0].rows[0]
    assert (missing["feature"], missing["value"]) == ("heart_rate", "")
    assert "no number" in missing["reason"]
    assert missing["source"] == str((tmp_path / "s.csv").resolve())
    for name in ("s.csv", "copy.csv"):
        assert "Added 0 values; 0 changed; 3 already there" in put(text, name=name).out
    assert [run(f"export {n} --patient p") for n in ("features", "blocks", "series")] == tables


def test_only_blocks_that_gain_or_change_a_value_are_stamped(put, usable, home, monkeypatch):
    def at(day, rows):
        monkeypatch.setattr(clock, "now", lambda: NOON + timedelta(day))
        return put(HEADER + "".join(f"2024-07-01 {row}\n" for row in rows)).out

    at(1, ["01:00,a,1", "02:00,a,2", "03:00,a,3", "04:00,a,4"])
    out = at(2, ["01:00,a,1", "02:00,a,9", "03:00,b,3", "05:00,a,5"])
    assert "Added 2 values; 1 changed; 1 already there" in out
    with Store(home).reading() as connection:
        stamps = connection.scalars(sa.select(blocks.c.stored_at).order_by(blocks.c.start)).all()
    assert [(stamp - NOON).days for stamp in stamps] == [1, 2, 2, 1, 2]
    assert [row["value"] for row in usable()] == [1, 9, 3, 3, 4, 5]


def test_corrected_value_loses_the_error_that_it_no_longer_has(put, usable):
    put(HEADER + "2024-07-01 12:00,a,1,0.5\n")
    assert "1 changed" in put(HEADER + "2024-07-01 12:00,a,2,\n").out
    assert [(row["value"], row["se"]) for row in usable()] == [(2, None)]


def test_files_continue_one_series_unless_it_is_named(put, run, usable):
    put(HEADER + "2024-07-01 12:00,rpci,1\n", name="a.csv")
    put(HEADER + "2024-07-01 12:00,nnei,2\n", name="b.csv")
    put(HEADER + "2024-08-01 12:00,rpci,3\n", name="c.csv")
    put(HEADER + "2024-07-01 12:00,rpci,4\n", "--series-name left", name="d.csv")
    put(HEADER + "2024-08-01 12:00,rpci,5\n", "--series-name Left", name="e.csv")
    assert {row["value"]: row["series"] for row in usable()} == {1: 1, 2: 1, 3: 1, 4: 2, 5: 2}
    shared, *others = run("export blocks --patient p").rows
    assert len(others) == 3
    assert [name in shared["source"] for name in ("a.csv", "b.csv", "c.csv")] == [True, True, False]
    files = json.loads(shared["quality"])["files"]
    assert {name: its["source"][-5:] for name, its in files.items()} == {
        "rpci": "a.csv",
        "nnei": "b.csv",
    }


def test_file_read_with_other_options_replaces_its_own_values_only(put, run, usable):
    text = HEADER + "2024-07-01 12:00,rpci,1\n"
    put(HEADER + "2024-07-01 12:00,nnei,2\n", name="other.csv")
    put(text)
    text += "2024-07-01 13:00,rpci,3\n"
    put(text)
    assert "Removed 2 values" in put(text, zone="Asia/Tokyo").out
    assert [(row["end"].hour, row["value"]) for row in usable()] == [(3, 1), (4, 3), (12, 2)]
    assert "s.csv" not in run("export blocks --patient p").rows[-1]["source"]
    put(text, "--series-name a")
    put(text, "--series-name b")
    assert len(usable()) == 3
    assert [row["schedule"] for row in run("export series --patient p").rows] == ["imported", "b"]


def test_refused_file_leaves_nothing(put, run, usable):
    put(HEADER + "2024-07-01 12:00,rpci,1\n2024-07-02 12:00,rpci,x\n", status=2)
    assert "no patient" in run("export features --patient p", status=2).err
    put(HEADER + "2024-07-01,rpci,1\n")
    clash = put(HEADER + "2024-07-01 00:00,nnei,1\n2024-07-05 09:00,nnei,1\n", status=2)
    assert "--series-name NAME" in clash.err
    assert len(usable()) == 1


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
def test_a_day_is_known_when_it_is_over_also_after_an_export(put, run, usable, zone):
    put(HEADER + "2024-07-01,=sum,1\n")
    put(run("export features --patient p").out, patient="q", zone=zone)
    ends = [(usable(name)[0]["end"] - NOON) / timedelta(hours=1) + 12 for name in "pq"]
    assert ends == [24, 24]
    assert usable("q")[0]["feature"] == "=sum"


@pytest.fixture
def exported(run, home):
    """Two active series and a sham one at the same times, and a block without a response."""
    run("diary add 2024-01-01 --patient p --timezone UTC")
    measurements = []
    for index, (condition, channel) in enumerate([("active", "a"), ("active", "b"), ("sham", "a")]):
        for hour, flags in enumerate([(), (Flag.NO_RESPONSE,), (Flag.CHANNELS_LOST,)]):
            start = NOON + timedelta(hours=hour, microseconds=1234)
            values = {"rpci": Value(index + hour / 7, 0.03, 0.1, 31, "m"), "x": Value.missing("no")}
            setup, mark = {"channels": [channel]}, f"{index} {hour}"
            measurements.append(
                Measurement(start, 60, condition, 32, 31, flags, values, setup, {}, mark)
            )
    with Store(home).writing() as connection:
        protocol = Protocol(require_patient(connection, "p"), load_schedule("tms-probe"))
        save_measurements(connection, protocol, Origin("x.edf", "x", {}), measurements, NOON)
    return run("export features --patient p")


def test_export_imports_as_it_is(put, run, usable, exported):
    assert "Added 18 values" in put(exported.out, patient="q").out
    assert "18 already there" in put(exported.out, patient="q").out
    for row, copy in zip(exported.rows, run("export features --patient q").rows, strict=True):
        assert {name for name in row if row[name] != copy[name]} == {"block", "series", "source"}
    for copy, row in zip(usable("q"), usable("p"), strict=True):
        assert copy["value"] == row["value"]
        assert abs(copy["end"] - row["end"]) < timedelta(milliseconds=1)
    assert (len(usable("q")), len({row["series"] for row in usable("q")})) == (4, 2)


def test_own_export_does_not_count_twice(put, run, exported):
    assert "Added 0 values; 0 changed; 18 already there" in put(exported.out).out
    edited = exported.out.replace(",rpci,0.0,", ",rpci,0.5,")
    assert "an export of this patient's series 1" in put(edited, status=2).err
    assert run("export features --patient p") == exported
