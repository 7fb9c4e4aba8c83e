"""The other commands."""

import io
import itertools
import shlex
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta

import jsonschema
import numpy as np
import pytest

from benchmarks.consumers import Consumer
from monitor.alerts.messages import json_schema
from tests.synthetic import FEATURES, eeg


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "monitor", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "backfill" in done.stdout
    assert not imported & {"numpy", "pandas", "pydantic", "sqlalchemy", "numba", "mne"}


def test_measure_prints_strict_json_and_stores_nothing(run, tmp_path, home):
    path = eeg(names=["Oz"]).edf(tmp_path / "a.edf")
    (block,) = run(
        "measure --schedule visual-evoked --timezone Europe/Amsterdam --json", path
    ).json["blocks"]
    assert block["start"] == "2024-07-01T21:10:03.628+00:00"
    assert (block["n_pulses"], block["n_trials"], block["flags"]) == (32, 32, [])
    assert list(block["features"]) == FEATURES
    assert set(block["features"]["rpci"]) >= {"value", "se", "chance"}
    assert block["features"]["alpha_coherence"] == {
        "value": None,
        "reason": "only one usable channel",
    }
    assert not home.exists()


def test_measure_explains_its_flags(run, tmp_path):
    path = eeg(response=0).edf(tmp_path / "a.edf")
    assert (
        "Flag no_response: nothing is locked" in run("measure --schedule visual-evoked", path).out
    )


def test_command_that_inspect_suggests_works(run, tmp_path):
    shown = run("inspect", eeg(label="my picture").edf(tmp_path / "a b.edf")).out
    assert "Secret" not in shown
    (command,) = [line for line in shown.splitlines() if "excitability measure" in line]
    assert "32 of 32 pulses kept" in run("", *shlex.split(command)[1:]).out


def test_text_from_files_cannot_steer_the_terminal(run, tmp_path):
    path = eeg(label="\x1b[2J[bold]x").edf(tmp_path / "a.edf")
    shown = run("inspect", path).out + run("measure --schedule visual-evoked", path, status=2).err
    assert "\x1b" not in shown
    assert "[bold]x" in shown


def test_shown_schedule_can_be_saved_and_used(run, tmp_path):
    assert "seizure-hourly" in run("show").out
    (tmp_path / "mine.toml").write_text(run("show visual-evoked").out, "utf-8")
    path = eeg().edf(tmp_path / "a.edf")
    assert run("measure --json --schedule", tmp_path / "mine.toml", path).json["schedule"] == "mine"


def test_diary_add_list_export_and_remove(run, tmp_path):
    run("diary add 2024-07-01T23:10 --patient p --timezone Europe/Amsterdam")
    run("diary add 2024-07-03 --covers 2024-07-01 2024-07-31 --patient p")
    assert "Added 0" in run("diary add 2024-07-01T21:10Z --patient p").out
    listed = run("diary list --patient p --json").json
    assert listed["attacks"] == [{"onset": "2024-07-01T21:10:00+00:00"}, {"onset": "2024-07-03"}]
    assert listed["covers"][0]["end"] == "2024-07-31T22:00:00+00:00"
    (tmp_path / "d.csv").write_text(run("export diary --patient p").out)
    assert (
        "Added 0 attacks; 2 already there"
        in run("diary import --patient p", tmp_path / "d.csv").out
    )
    for onset in run("diary list --patient p").out.splitlines()[1:3]:
        run("diary remove --patient p", onset)
    run("diary remove --covers 2024-07-01 2024-07-31 --patient p")
    assert run("diary list --patient p").out.startswith("0 attacks\nNot kept from 2024-07-01")


def test_corrected_diary_replaces_its_own_entries_and_no_others(run, tmp_path):
    run("diary add 2024-03-06T12:00 --patient p --timezone UTC")
    (tmp_path / "d.csv").write_text("onset\n2024-03-05 10:00\n2024-03-07\n")
    run("diary import --patient p", tmp_path / "d.csv")
    assert (
        "Removed" in run("diary import --patient p --timezone Asia/Tokyo", tmp_path / "d.csv").out
    )
    onsets = [row["onset"][:16] for row in run("export diary --patient p").rows]
    assert onsets == ["2024-03-05T01:00", "2024-03-06T12:00", "2024-03-07"]


@pytest.mark.parametrize(
    ("first", "second", "options", "days", "covers"),
    [
        (
            "onset\n2024-06-03\n2024-06-30 20:00",
            "onset\n2024-07-01 09:00",
            "",
            ["06-03", "06-30", "07-01"],
            1,
        ),
        ("onset\n01/02/2024\n03/02/2024", None, "--day-first", ["02-01", "02-03"], 1),
        (
            "date,seizure\n2024-06-01,no\n2024-06-02,yes\n2024-06-03,no",
            "date,seizure\n2024-06-01,no\n2024-06-02,\n2024-06-03,no",
            "",
            [],
            2,
        ),
    ],
    ids=["next month", "other order", "yes withdrawn"],
)
def test_second_import_under_one_name(run, tmp_path, first, second, options, days, covers):
    for text, words in ((first, "--month-first"), (second or first, options)):
        (tmp_path / "d.csv").write_text(text)
        run(f"diary import --patient p --timezone UTC {words}", tmp_path / "d.csv")
    listed = run("diary list --patient p --json").json
    assert [attack["onset"][5:10] for attack in listed["attacks"]] == days
    assert len(listed["covers"]) == covers


def test_diary_commands_say_in_json_what_they_changed(run, tmp_path):
    added = run("diary add 2024-03-06T12:00 --patient p --timezone UTC --json").json
    assert (added["attacks"], added["n_new"]) == ([{"onset": "2024-03-06T12:00:00+00:00"}], 1)
    for rows in ("2024-03-01,yes\n2024-03-02,no", "2024-03-01,no\n2024-03-02,yes"):
        (tmp_path / "d.csv").write_text(f"date,attack\n{rows}")
        imported = run("diary import --patient p --json", tmp_path / "d.csv").json
    start, end = "2024-03-01T00:00:00+00:00", "2024-03-03T00:00:00+00:00"
    assert imported == {
        "patient": "p",
        "attacks": [{"onset": "2024-03-02"}],
        "covers": [{"start": start, "end": end, "kind": "stated"}],
        "n_new": 1,
        "n_unchanged": 0,
        "removed": [{"onset": "2024-03-01"}],
    }
    removed = run("diary remove 2024-03-02 --patient p --json").json
    assert removed == {"patient": "p", "attacks": [{"onset": "2024-03-02"}], "covers": []}


def test_a_diary_file_is_taken_back_whole_and_alone(run, tmp_path, monkeypatch):
    own, wrong = tmp_path / "own.csv", tmp_path / "wrong.csv"
    own.write_text("onset\n2024-01-05\n2024-01-20")
    wrong.write_text("date,attack\n" + "".join(f"2024-03-0{d},{d % 3}\n" for d in (1, 3, 5, 7)))
    run("diary add 2024-03-06T12:00 --patient p --timezone UTC")
    run("diary import --patient p", own)
    before = run("diary list --patient p --json").json
    for patient in "pq":
        assert "but for 3 gaps" in run("diary import --patient", patient, wrong).out
    wrong.unlink()
    remove = "diary remove --patient p --source"
    assert str(own) in run(remove, tmp_path / "other.csv", status=2).err
    assert "either" in run(remove, wrong, "2024-03-01", status=2).err
    monkeypatch.setattr("sys.stdin", io.StringIO("no\n"))
    assert "Remove 3 attacks and the cover of 4 days" in run(remove, wrong, status=2).err
    done = run(remove, wrong, "--yes", "--json")
    assert (len(done.json["attacks"]), str(own) in done.err) == (3, True)
    assert run("diary list --patient p --json").json == before
    assert len(run("export diary --patient q").rows) == 3
    assert run("export audit --patient p").rows[-1]["action"] == "diary removed"


def test_the_other_commands_say_in_json_what_they_did(run, tmp_path):
    path, page, folder = tmp_path / "s.csv", tmp_path / "p.html", tmp_path / "p"
    for value in (1, 2):
        path.write_text(f"time,feature,value\n2024-07-01T10:00Z,a,{value}\n2024-07-01T11:00Z,a,5")
        imported = run("series import --patient p --timezone UTC --json", path).json
    assert imported == {
        "patient": "p",
        "features": ["a"],
        "start": "2024-07-01T10:00:00+00:00",
        "end": "2024-07-01T11:00:00+00:00",
        "n_series": 1,
        "values": {"new": 0, "updated": 1, "unchanged": 1, "removed": 0},
    }
    for old in ("UTC", "Asia/Tokyo"):
        moved = run("patient set-timezone Asia/Tokyo --patient p --json").json
        assert moved == {"patient": "p", "timezone": "Asia/Tokyo", "previous_timezone": old}
    for words, output in (("report", page), ("patient export", folder)):
        written = run(f"{words} --patient p --json --output", output).json
        assert (written, output.exists()) == ({"patient": "p", "output": str(output)}, True)
    blocks = [int(row["block"]) for row in run("export blocks --patient p").rows]
    removed = run("patient remove-blocks --patient p --yes --json --source", path).json
    assert (removed, len(blocks)) == ({"patient": "p", "removed": blocks}, 2)
    kinds = {each["name"]: each["kind"] for each in run("show --json").json["shipped"]}
    assert (kinds["rest"], kinds["seizure-daily"]) == ("schedule", "model")
    assert run("show seizure-daily --json").json["settings"]["horizon"] == "day"


def test_diary_with_a_bad_row_imports_nothing(run, tmp_path):
    run("diary add 2024-01-01 --patient p")
    (tmp_path / "d.csv").write_text("onset\n2024-03-05\nlast week\n")
    assert "line 3" in run("diary import --patient p", tmp_path / "d.csv", status=2).err
    assert len(run("export diary --patient p").rows) == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("diary add --patient p", "Give an onset"),
        ("diary add 01/02/2024 --patient p", "Write it like"),
        ("diary add 2199-01-01 --patient p", "future"),
        ("diary add 2024-10-27T02:30 --patient p --timezone Europe/Berlin", "Add its offset"),
        ("export feature --patient p", "did you mean 'features'"),
        ("export features --patient p", "nothing is stored here yet"),
        ("forecast --patient p --model seizure", "did you mean"),
        ("measure a.edf --schedule rest --rate 4", "has none"),
        ("measure a.edf", "--schedule"),
    ],
)
def test_wrong_calls_exit_with_2(run, words, message):
    result = run(words, status=2)
    assert message in result.err
    assert result.out == ""


def test_home_option_works_before_or_after_the_command(run, tmp_path, home):
    run("diary add 2024-01-01 --patient p --home", tmp_path / "other")
    assert run("--home", tmp_path / "other", "export", "diary", "--patient", "p").rows
    assert not home.exists()
    (tmp_path / "file").touch()
    assert (
        "cannot be the home"
        in run("diary add now --patient p --home", tmp_path / "file" / "x", status=1).err
    )


def test_forecast_says_when_it_cannot_and_then_gives_the_risk(run, tmp_path, monkeypatch):
    now = datetime(2025, 3, 5, 12, 30, tzinfo=UTC)
    ticks = itertools.count()  # The diary must be stored after the first forecast.
    monkeypatch.setattr("monitor.core.clock.now", lambda: now + timedelta(seconds=next(ticks)))
    run("diary add now --patient p")
    forecast = "forecast --patient p --model seizure-hourly"
    early = run(forecast).out
    assert "This does not mean low risk" in early
    assert "No risk windows" not in early
    hours = np.random.default_rng(0).uniform(2, 500, 29)
    onsets = [now - timedelta(hours=each) for each in hours]
    (tmp_path / "d.csv").write_text("\n".join(["onset", *map(str, onsets)]))
    run("diary import --patient p", tmp_path / "d.csv")
    outlook = run(forecast, "--json").json
    assert 0.01 < outlook["probability"] < 0.2
    assert outlook["basis"] == "diary"


def test_demo_raises_alerts_and_says_that_it_is_simulated(run, home):
    run("demo --days 1")
    # Refits follow the calendar, so a shorter demo has no risk window on some days of the week.
    with closing(Consumer()) as consumer:
        shown = run("demo --webhook", consumer.url, "--secret", consumer.secret).out
    assert len(consumer.accepted) == len(run("export alerts --patient demo").rows)
    for event in consumer.accepted:
        jsonschema.validate(event, json_schema())
        assert event["data"]["simulated"]
    assert "The patient is simulated" in shown
    assert (home / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert shown.count(f"Report: {home / 'demo.html'}") == 1
    assert "The patient is simulated" in (home / "demo.html").read_text("utf-8")
    opened = [
        row for row in run("export alerts --patient demo").rows if row["type"].endswith("opened")
    ]
    assert opened
    assert all(row["time"][:16].replace("T", " ") in shown for row in opened)
    assert run("forecast --patient demo --model seizure-daily --json").json["simulated"]
    assert "late" not in run("forecast --patient demo --model seizure-hourly").err
    assert "is simulated" in run("diary add now --patient demo", status=2).err


def test_demo_never_replaces_a_real_patient(run):
    run("diary add 2024-01-01 --patient Demo")
    assert "not simulated" in run("demo", status=2).err
    assert run("export diary --patient demo").rows
