import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

from monitor.cli import main
from tests.synthetic import START, eeg

BACKFILL = "backfill --patient p --schedule visual-evoked --timezone UTC"


def contents(home):
    """Give all that a backfill stores, with its ids, but for the time of storing."""
    with closing(sqlite3.connect(home / "store.sqlite")) as connection:
        connection.row_factory = sqlite3.Row
        return {
            table: [
                dict(row) | {"stored_at": None}
                for row in connection.execute(f"SELECT * FROM {table} ORDER BY 1, 2")
            ]
            for table in ("series", "blocks", "feature_values", "previews", "corrections")
        }


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """Six recordings of 16 blocks in all: one is long, one is cut in two, one is there twice."""
    folder = tmp_path_factory.mktemp("archive")
    days = [START + timedelta(days=day) for day in range(6)]
    long = eeg(11 * 55, names=("O1", "O2", "P3"))
    kept = np.arange(11 * 55) % 55 < 12
    long.but(onsets=long.onsets[kept], labels=["flash"] * kept.sum()).edf(folder / "0.edf")
    for day in range(1, 5):
        eeg(seed=day).edf(folder / f"{day}.edf", start=days[day])
    shutil.copy(folder / "2.edf", folder / "2 again.edf")
    whole, at = eeg(seed=5), 30 * 250
    for name, first, stop in (("5a.edf", 0, at), ("5b.edf", at, len(whole.times))):
        onsets = whole.onsets[(whole.onsets >= first) & (whole.onsets < stop)] - first
        part = whole.but(
            microvolts=whole.microvolts[:, first:stop],
            onsets=onsets,
            labels=["flash"] * len(onsets),
        )
        part.edf(folder / name, start=days[5] + timedelta(seconds=first / 250))
    (folder / "notes.txt").write_text("Slept well.")
    return folder


@pytest.fixture(scope="session")
def expected(archive, tmp_path_factory):
    """What one job stores, when nothing goes wrong."""
    home = tmp_path_factory.mktemp("one job")
    with pytest.raises(SystemExit, match="0"):
        main([*BACKFILL.split(), str(archive), "--home", str(home)])
    stored = contents(home)
    assert [block["n_pulses"] for block in stored["blocks"]] == [12] * 11 + [32] * 5
    return stored
