"""Blocks that are large enough to be streamed from their file, and shared among threads."""

import json

import pytest

from benchmarks import plain
from benchmarks.intracranial import write_edf
from monitor.recordings import stretches
from tests.service.backfill.conftest import contents
from tests.synthetic import START

BACKFILL = "backfill --patient p --schedule ieeg-probe --timezone UTC"


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    n_channels, sfreq, n_pulses = 40, 5000, 30
    assert n_channels * sfreq * 3 * (n_pulses - 1) > stretches._HELD_SAMPLES
    path = tmp_path_factory.mktemp("large") / "a.edf"
    yield write_edf(path, START, n_channels=n_channels, sfreq=sfreq, n_blocks=1, n_pulses=n_pulses)
    path.unlink()


def test_fast_path_gives_the_values_of_the_plain_script(run, large, capsys):
    plain.main(str(large))
    (expected,) = json.loads(capsys.readouterr().out)
    run(BACKFILL, large)
    rows = run("export features --patient p").rows
    found = {row["feature"]: float(row["value"]) for row in rows}
    assert found == pytest.approx(expected, abs=1e-3)
    assert all(float(row["se"]) > 0 and float(row["chance"]) > 0 for row in rows)


def test_values_do_not_depend_on_the_threads_that_a_job_gets(run, large, home, tmp_path):
    run(BACKFILL, large)
    run(BACKFILL, large, "--jobs", 2, "--home", tmp_path / "other")
    assert contents(tmp_path / "other") == contents(home)
