"""A researcher with old recordings and a spreadsheet diary, who copies the manual's commands."""

import csv
import io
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


@pytest.fixture
def follow(lab, run, monkeypatch):
    """Run all the commands of a section in this process."""

    def call(page, heading, typed=""):
        monkeypatch.chdir(lab)
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        lines = [shlex.split(line) for line in shell_lines(section(page, heading))]
        assert {program for program, *_ in lines} == {"excitability"}
        return [run("", *words) for _, *words in lines]

    return call


def test_the_walk_of_the_backfill_page(lab, run, follow):
    book = openpyxl.Workbook()
    for row in [("Headache diary, spring 2024",), (), *ROWS]:
        book.active.append(row)
    book.save(lab / "diary.xlsx")

    def starts(patient):
        return [row["start"][:16] for row in run("export blocks --patient", patient).rows]

    with Walk("docs/backfill.md", "From a folder to a report", folder=lab) as walk:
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

    # These need no shell, and starting a process costs more than their work.
    said = follow("docs/backfill.md", "If you made a mistake", typed="yes\nyes\n")
    _, moved, blocks, diary, _, _, listed = (each.out for each in said)
    assert "0 new, 3 updated" in moved
    assert "Removed 1 block." in blocks
    assert diary == f"Removed {ACHES.sum()} attacks and the cover of 130 days.\n"
    assert [(*row[:3], row[-2]) for row in map(str.split, listed.splitlines()[1:])] == [
        ("P-017", "Europe/Lisbon", "2", "0"),
        ("P-018", "Europe/Lisbon", "1", str(ACHES.sum())),
    ]
    assert starts("P-017") + starts("P-018") == [f"2024-07-0{day}T22:10" for day in (1, 2, 3)]


def test_the_commands_of_the_readme(lab, follow):
    with (lab / "diary.csv").open("w", newline="") as file:
        csv.writer(file).writerows(ROWS)
    _, measured, _, _, scores, outlook, values = follow("README.md", "Your own recordings")
    assert "32 of 32 pulses kept" in measured.out
    assert "Over 70 days the forecasts" in scores.out
    assert "Risk window from" in outlook.out
    assert len(values.rows) == len(FEATURES) * N_FILES
