"""Other people's diaries."""

import csv
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import pytest

from monitor.forecast.evaluation import evaluate
from monitor.forecast.replay import Record
from monitor.recordings.tables.diary import read_diary
from monitor.recordings.tables.sheets import ImportOptions, read_sheet
from monitor.service.models import load_model
from tests.records import record


@pytest.mark.parametrize(
    ("name", "n_attacks"),
    [("seizures.csv", 274), ("headache-days.csv", 130), ("migraine-buddy-export.csv", 1)],
)
def test_real_diaries_import_once(run, data, name, n_attacks):
    words = "diary import --patient p --timezone UTC", data / "diaries" / name
    assert f"Added {n_attacks} attack" in run(*words).out
    assert f"Added 0 attacks; {n_attacks} already there" in run(*words).out


def test_patient_with_another_id_in_the_file(run, data):
    path = data / "diaries" / "migraine-cohort.csv"
    rows = csv.DictReader(path.read_text().splitlines())
    days = {row["date"] for row in rows if (row["patient"], row["headache"]) == ("12", "yes")}
    run("diary import --timezone UTC --patient p --id-in-file 12", path)
    stored = run("export diary --patient p").rows
    assert days
    assert [row["onset"] for row in stored] == sorted(days)


def test_each_of_a_cohort_keeps_their_days_and_is_scored_or_too_short(data, monkeypatch):
    # All 133 share the file, so it is parsed once.
    monkeypatch.setattr("monitor.recordings.tables.diary.read_sheet", cache(read_sheet))
    path, answers = data / "diaries" / "migraine-cohort.csv", defaultdict(list)
    for row in csv.DictReader(path.read_text().splitlines()):
        answers[row["patient"]].append((row["date"], row["headache"]))
    assert len(answers) == 133
    zone, now = ZoneInfo("UTC"), datetime(2025, 1, 1, tzinfo=UTC)
    model, no_values = load_model("migraine-daily"), record(1, 0)[0][:0]
    for who, rows in answers.items():
        diary, _ = read_diary(path, ImportOptions(zone, zone, who), now)
        covered = {
            str(span.start.date() + timedelta(days))
            for span in diary.spans
            for days in range((span.end - span.start).days)
        }
        assert covered == {day for day, _ in rows}
        onsets = {str(attack.onset(zone)) for attack in diary.attacks}
        assert onsets == {day for day, answer in rows if answer == "yes"}
        found = evaluate(Record.whole(diary, zone, no_values), model, now)
        assert (found.scores.auc.value is None) == ("too short" in found.verdict)
