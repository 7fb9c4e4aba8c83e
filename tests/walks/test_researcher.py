"""A researcher with old recordings and a spreadsheet diary, who copies the manual's commands."""

import csv
import shlex
from datetime import date, timedelta

import numpy as np
import openpyxl
import pytest

from tests.manual import Walk, section, shell_lines
from tests.synthetic import FEATURES, START, eeg

N_FILES = 3
DAYS = [date(2024, 3, 1) + timedelta(day) for day in range(130)]
# Runs of headache days, which a forecast can learn from the diary alone.
ACHES = np.repeat(np.random.default_rng(0).random(26) < 0.35, 5)
ROWS = [("Date", "Headache"), *zip(DAYS, np.where(ACHES, "yes", "no").tolist(), strict=True)]


@pytest.fixture
def lab(tmp_path):
    (folder := tmp_path / "lab" / "recordings").mkdir(parents=True)
    for day in range(N_FILES):
        eeg(seed=day).edf(folder / f"day{day + 1}.edf", start=START + timedelta(day))
    (folder / "notes.txt").write_text("Slept badly before day 2.")
    return folder.parent


def test_the_walk_of_the_backfill_page(lab, run):
    book = openpyxl.Workbook()
    for row in [("Headache diary, spring 2024",), (), *ROWS]:
        book.active.append(row)
    book.save(lab / "diary.xlsx")

    def starts(patient):
        return [row["start"][:16] for row in run("export blocks --patient", patient).rows]

    headings = "From a folder to a report", "If you made a mistake"
    with Walk("docs/backfill.md", *headings, folder=lab) as walk:
        assert "--schedule visual-evoked" in walk.run("inspect").out
        measured = walk.run("measure").out
        assert measured.startswith("2024-07-01 23:10:03+02:00: 32 of 32 pulses kept")
        stored = walk.run("backfill")
        assert "Created patient 'P-017', in time zone Europe/Amsterdam" in stored.err
        assert "Files: 3 done, 1 passed over.\nBlocks: 3 new" in stored.out
        assert starts("P-017") == [f"2024-07-0{day}T21:10" for day in (1, 2, 3)]
        assert f"Added {ACHES.sum()} attacks" in walk.run("diary import").out

        scores = walk.run("evaluate").out
        assert f"70 days scored, {ACHES[60:].sum()} with an attack" in scores
        assert scores.splitlines()[-1].startswith("Over 70 days the forecasts")
        outlook = walk.run("forecast").out
        assert "This does not mean low risk.\nThe diary ends at 2024-07-09 00:00+02:00" in outlook
        assert "Risk window from" in outlook

        walk.run("export features")
        values = list(csv.DictReader((lab / "features.csv").read_text("utf-8").splitlines()))
        assert sorted(row["feature"] for row in values) == sorted(FEATURES * N_FILES)
        for row in values[: len(FEATURES)]:
            assert [row["feature"], f"{float(row['value']):.3f}"] in [
                line.split()[:2] for line in measured.splitlines()
            ]
        walk.run("report")
        assert "report: P-017" in (lab / "P-017.html").read_text("utf-8")
        walk.run("store backup")
        (backup,) = (lab / "backups").iterdir()
        assert run("store check --json", backup).json["ok"]

        walk.run("set-timezone")
        assert "0 new, 3 updated" in walk.run("backfill").out
        assert starts("P-017") == [f"2024-07-0{day}T22:10" for day in (1, 2, 3)]
        assert "Removed 1 block." in walk.run("remove-blocks", typed="yes\n").out
        removed = walk.run("diary remove", typed="yes\n").out
        assert removed == f"Removed {ACHES.sum()} attacks and the cover of 130 days.\n"
        walk.run("backfill")
        walk.run("diary import")
        listed = [line.split() for line in walk.run("patient list").out.splitlines()[1:]]
    assert [(*row[:3], row[-2]) for row in listed] == [
        ("P-017", "Europe/Lisbon", "2", "0"),
        ("P-018", "Europe/Lisbon", "1", str(ACHES.sum())),
    ]
    assert starts("P-018") == ["2024-07-03T22:10"]


def test_the_commands_of_the_readme(lab, run, monkeypatch):
    with (lab / "diary.csv").open("w", newline="") as file:
        csv.writer(file).writerows(ROWS)
    monkeypatch.chdir(lab)
    said = {}
    for line in shell_lines(section("README.md", "Your own recordings")):
        program, *words = shlex.split(line)
        assert program == "excitability"
        said[words[0]] = run("", *words)
    assert "32 of 32 pulses kept" in said["measure"].out
    assert "Over 70 days the forecasts" in said["evaluate"].out
    assert "Risk window from" in said["forecast"].out
    assert len(said["export"].rows) == len(FEATURES) * N_FILES
