"""A new feature, and a new format, are each one file and one line."""

import csv
import json
from datetime import timedelta

import numpy as np
import pytest

import monitor
from tests.contributing.following import NOW, follow
from tests.synthetic import FEATURES, eeg, values


@pytest.fixture
def recordings(tmp_path):
    (tmp_path / "recordings").mkdir()
    return tmp_path / "recordings"


def test_a_feature_reaches_every_output(tmp_path, recordings):
    for number in range(1, 25):
        made = eeg(12, names=("O1", "O2"), response=0, seed=number)
        made.add(np.repeat([0, 60, -40, 0], 25) * np.hanning(100) ** 0.1)
        start = NOW.replace(tzinfo=None) - timedelta(hours=8 * number)
        made.edf(recordings / f"day{number}.edf", start=start)
    # Kernels that the copy had to compile would be lost with it.
    assert "swing_uv" not in monitor.measure(recordings / "day1.edf", "visual-evoked")
    printed = follow("Adding a feature", tmp_path)

    (block,) = json.loads(printed["measure"])["blocks"]
    swing = block["features"]["swing_uv"]
    assert swing["value"] > 100 > 20 > swing["chance"] > swing["se"] > 0
    rows = list(csv.DictReader(printed["export"].splitlines()))
    assert [row["feature"] for row in rows] == ["swing_uv"] * 24
    assert float(rows[-1]["value"]) == pytest.approx(swing["value"])
    (level,) = json.loads(printed["forecast"])["levels"]
    assert level["feature"] == "swing_uv"
    assert level["value"] == pytest.approx(np.mean([float(r["value"]) for r in rows]), rel=0.05)
    assert '"text": "swing_uv"' in (tmp_path / "report.html").read_text("utf-8")


def test_a_format_is_read_by_every_command(tmp_path, recordings):
    made = eeg()
    arrays = {"channels": made.names, "sfreq": made.sfreq, "flashes": made.onsets}
    for day in (1, 2):
        start, microvolts = f"2024-07-0{day}T23:10:00+00:00", day * made.microvolts
        np.savez(recordings / f"day{day}.npz", microvolts=microvolts, start=start, **arrays)
    np.savez(recordings / "weights.npz", weights=[1, 2])  # No recording, and so no failure.
    expected = values(made.block())
    printed = follow("Adding a format", tmp_path)

    found = json.loads(printed["inspect"])
    assert (found["format"], found["channels"]) == ("NumPy", list(made.names))
    (block,) = json.loads(printed["measure"])["blocks"]
    measured = [block["features"][name]["value"] for name in FEATURES]
    assert measured == pytest.approx(expected, abs=1e-5)
    rows = csv.DictReader(printed["export"].splitlines())
    assert [row["time"][:10] for row in rows] == ["2024-07-01"] * 4 + ["2024-07-02"] * 4
