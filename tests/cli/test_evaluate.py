"""`evaluate`, on real diaries and on a simulated patient's files."""

from datetime import datetime, timedelta

import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from monitor.forecast.hours import to_moment
from tests.records import at, record


@pytest.mark.parametrize(
    ("name", "model", "auc", "skill", "words"),
    [
        ("seizures.csv", "seizure-hourly", 0.78, 0.04, "of lead attacks"),
        ("seizures.csv", "seizure-daily", 0.5, -0.005, "usual rate"),
        ("headache-days.csv", "migraine-daily", 0, -0.005, "should not be relied on"),
    ],
)
def test_real_diaries_meet_their_marks(run, data, name, model, auc, skill, words):
    run("diary import --patient p --timezone UTC", data / "diaries" / name)
    found = run(f"evaluate --json --patient p --model {model}").json
    assert found["auc"] >= auc
    assert found["brier_skill"] >= skill
    assert words in found["verdict"]
    assert found["probing"] is None


def store(run, tmp_path, values, onsets):
    values.assign(time=values["hours"].map(to_moment)).drop(columns=["hours", "series"]).to_csv(
        tmp_path / "series.csv", index=False
    )
    pd.DataFrame({"onset": onsets}).to_csv(tmp_path / "diary.csv", index=False)
    run("diary import --patient p --timezone UTC", tmp_path / "diary.csv")
    run("series import --patient p", tmp_path / "series.csv")


def test_file_holds_the_forecasts_that_were_scored_and_that_are_issued(run, tmp_path):
    values, onsets = record(150, 1)
    store(run, tmp_path, values, onsets)
    words = "evaluate --json --patient p --model seizure-hourly --forecasts"
    found = run(words, tmp_path / "f.csv").json
    assert found["probing"]["helps"]
    assert found["verdict"].endswith("probing added to the diary.")
    assert run("export forecasts --patient p").rows == []
    table = pd.read_csv(tmp_path / "f.csv", parse_dates=["time"])
    assert list(table) == ["time", "probability"]
    assert table["time"][0] <= onsets[0] + timedelta(days=60)
    assert set(table["time"].diff()[1:]) == {timedelta(hours=1)}
    struck = table["time"].isin([onset.replace(minute=0) for onset in onsets])
    assert found["auc"] == pytest.approx(roc_auc_score(struck, table["probability"]), abs=1e-4)
    run("forecast --patient p --model seizure-hourly")
    rows = run("export forecasts --patient p").rows
    issued = {datetime.fromisoformat(row["time"]): row["probability"] for row in rows}
    expected = [float(issued[time]) for time in table["time"]]
    assert table["probability"].tolist() == pytest.approx(expected, abs=1e-8)


def test_probing_that_is_unrelated_is_not_said_to_help(run, tmp_path):
    store(run, tmp_path, record(100, 2)[0], record(100, 3)[1])
    out = run("evaluate --patient p --model seizure-daily").out
    assert "Without probing" in out
    assert out.endswith("probing was not shown to add to the diary.\n")


def test_days_that_the_diary_does_not_cover_are_not_scored(run, tmp_path):
    days = pd.date_range("2024-01-01", periods=200).date
    kept = [day for number, day in enumerate(days) if not 100 <= number < 130]
    answers = ["yes" if day.toordinal() * 7 % 23 < 6 else "no" for day in kept]
    pd.DataFrame({"date": kept, "headache": answers}).to_csv(tmp_path / "d.csv", index=False)
    run("diary import --patient p --timezone UTC", tmp_path / "d.csv")
    run("evaluate --patient p --model migraine-daily --forecasts", tmp_path / "f.csv")
    assert (
        pd.read_csv(tmp_path / "f.csv", parse_dates=["time"])["time"].dt.date.tolist() == kept[60:]
    )


@pytest.mark.parametrize("model", ["seizure-hourly", "migraine-daily"])
def test_short_record_gets_a_sentence_and_no_number(run, tmp_path, model):
    run("diary add 2024-03-01T10:00 --patient p --timezone UTC")
    found = run(f"evaluate --json --patient p --model {model}").json
    names = "auc", "brier_skill", "sensitivity", "time_in_warning", "p_value"
    assert [found[name] for name in names] == [None] * 5
    assert "too short" in run(f"evaluate --patient p --model {model}").out
    refused = run(f"evaluate --patient p --model {model} --forecasts", tmp_path / "a/b", status=2)
    assert "a folder that exists" in refused.err


def test_forecasts_replace_earlier_ones_but_never_a_diary(run, tmp_path):
    (diary := tmp_path / "d.csv").write_text("onset\n2024-03-01")
    run("diary import --patient p", diary)
    words = "evaluate --patient p --model migraine-daily --forecasts"
    assert "holds no forecasts" in run(words, diary, status=2).err
    assert diary.read_text() == "onset\n2024-03-01"
    for _ in range(2):
        assert "are for learning" in run(words, tmp_path / "f.csv").err


def test_model_may_list_an_imported_feature_and_no_unknown_one(run, tmp_path):
    values, onsets = record(10, 1)
    store(run, tmp_path, values.assign(feature="spikes"), onsets)
    for name, status in (("spikes", 0), ("spkes", 2)):
        (tmp_path / "m.toml").write_text(f'horizon = "day"\n[tracking]\nfeatures = ["{name}"]')
        found = run("evaluate --patient p --model", tmp_path / "m.toml", status=status)
    assert "spikes" in found.err


def test_followed_patient_whose_probing_stops_gets_one_notice_of_it(run, tmp_path, monkeypatch):
    store(run, tmp_path, *record(40, 0))
    for hours in (6, 14, 30):
        monkeypatch.setattr("monitor.core.clock.now", lambda hours=hours: at(24 * 40 + hours))
        run("forecast --patient p --model seizure-hourly")
    rows = run("export alerts --patient p").rows
    assert [row["replayed"] for row in rows if row["type"] == "data.stale"] == ["false"]


def test_forecast_names_what_its_number_hides(run, tmp_path, monkeypatch):
    days = [at(24 * day).date() for day in range(122) if day % 10 < 4]
    pd.DataFrame({"onset": days}).to_csv(tmp_path / "d.csv", index=False)
    run("diary import --patient p --timezone UTC", tmp_path / "d.csv")

    def forecast(day, model):
        monkeypatch.setattr("monitor.core.clock.now", lambda: at(24 * day + 1))
        return run(f"forecast --patient p --model {model}")

    assert "keeps the window shut" in forecast(123, "seizure-daily").out
    assert "silent for 9 days" in forecast(131, "seizure-daily").out
    assert "50 of 50 attacks have no time" in forecast(131, "seizure-hourly").err
