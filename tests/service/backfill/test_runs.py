"""Long backfills: jobs, resuming, skipping, dry runs and progress."""

import builtins
import io
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import Future
from datetime import timedelta
from pathlib import Path

import pytest

from monitor.cli.progress import Meter
from monitor.core.settings.loading import shipped
from monitor.service.backfill import recording as backfill
from monitor.service.backfill import run as batch
from monitor.service.backfill.workers import Pool
from monitor.store.database import Store
from monitor.store.schema import blocks
from tests import faults
from tests.service.backfill.conftest import BACKFILL, contents
from tests.synthetic import START, eeg

# Sends itself a signal in the midst of a transaction, after its blocks were written.
SIGNALLED = """
import itertools, os, signal, sys
from monitor.cli import main
from monitor.service.backfill import recording as backfill

def save_then_signal(*arguments, save=backfill.save_measurements, calls=itertools.count(1)):
    counts = save(*arguments)
    if next(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), getattr(signal, sys.argv[1]))
    return counts

signal.signal(signal.SIGINT, signal.default_int_handler)
backfill.save_measurements = save_then_signal
main(sys.argv[3:])
"""


def outcomes(result):
    return {Path(each["file"]).name: each["outcome"] for each in result.json["files"]}


def read_again(result):
    return [name for name, outcome in outcomes(result).items() if outcome == "done"]


@pytest.fixture
def folder(archive, tmp_path):
    return shutil.copytree(archive, tmp_path / "in", ignore=shutil.ignore_patterns("0.edf"))


def test_two_jobs_store_what_one_does_also_if_a_worker_is_lost(
    run, archive, expected, home, monkeypatch
):
    monkeypatch.setattr(batch, "_measure", faults.measure_or_die)
    faults.set_fuses(archive / "3.edf", 1)
    run(BACKFILL, archive, "--jobs", 2)
    assert not faults.fuses(archive / "3.edf")
    assert contents(home) == expected


def test_file_that_kills_every_worker_is_refused_and_the_rest_goes_on(run, folder, monkeypatch):
    monkeypatch.setattr(batch, "_measure", faults.measure_or_die)
    faults.set_fuses(folder / "1.edf", 3)
    result = run(BACKFILL, folder, "--jobs", 2, "--json", status=1)
    assert "1.edf: the worker that read it was lost 3 times" in result.err
    assert result.json["outcomes"] == {"refused": 1, "done": 6, "passed_over": 1}


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
@pytest.mark.parametrize(
    ("name", "transaction", "jobs", "n_blocks", "n_skipped"),
    [("SIGKILL", 2, 1, 8, 0), ("SIGKILL", 5, 2, 13, 3), ("SIGTERM", 4, 2, 12, 2)],
)
def test_stopped_run_resumes_to_the_same_store(
    name, transaction, jobs, n_blocks, n_skipped, run, archive, expected, home
):
    command = [sys.executable, "-c", SIGNALLED, name, str(transaction), *BACKFILL.split()]
    # The workers share its stderr, so this also waits until none is left.
    stopped = subprocess.run(
        [*command, archive, f"--jobs={jobs}"], capture_output=True, text=True, timeout=120
    )
    assert "Traceback" not in stopped.stderr
    if name == "SIGTERM":
        assert (stopped.returncode, "run the same command again" in stopped.stderr) == (1, True)
        assert "Files: 2 done, 7 to do." in stopped.stdout
    assert len(contents(home)["blocks"]) == n_blocks
    assert run(BACKFILL, archive, "--json").json["outcomes"].get("skipped", 0) == n_skipped
    assert contents(home) == expected


def test_unchanged_files_are_not_opened(run, folder, monkeypatch):
    eeg(seed=9).brainvision(folder / "old.vhdr")
    run(BACKFILL, folder)
    opened, real = [], io.open
    for module in (io, builtins):
        monkeypatch.setattr(
            module, "open", lambda file, *a, **k: opened.append(str(file)) or real(file, *a, **k)
        )
    result = run(BACKFILL, folder, "--json")
    assert result.json["outcomes"] == {"skipped": 8, "passed_over": 1}
    assert result.json["blocks"] == {"new": 0, "updated": 0, "unchanged": 7}
    assert [file for file in opened if str(folder) in file] == []
    assert len(read_again(run(BACKFILL, folder, "--json", "--again"))) == 8
    assert str(folder / "1.edf") in opened


def test_file_is_read_again_when_its_companion_or_neighbour_changes(run, folder, tmp_path):
    eeg(seed=9).brainvision(folder / "old.vhdr")
    (folder / "5b.edf").rename(tmp_path / "5b.edf")
    run(BACKFILL, folder)
    os.utime(folder / "old.vmrk", (0, 0))
    assert read_again(run(BACKFILL, folder, "--json")) == ["old.vhdr"]
    (tmp_path / "5b.edf").rename(folder / "5b.edf")
    assert read_again(run(BACKFILL, folder, "--json")) == ["5a.edf", "5b.edf"]
    assert {row["n_pulses"] for row in run("export blocks --patient p").rows} == {"32"}


def test_file_that_grows_while_it_is_measured_is_read_again(run, tmp_path, monkeypatch):
    path = eeg().edf(tmp_path / "a.edf")
    content, real = path.read_bytes(), backfill.measure_block
    path.write_bytes(content[: len(content) // 2])
    with monkeypatch.context() as patch:
        patch.setattr(backfill, "measure_block", lambda *a: path.write_bytes(content) and real(*a))
        run(BACKFILL, path)
    assert run(BACKFILL, path, "--json").json["blocks"]["updated"] == 1


def test_changed_settings_are_not_skipped_and_keep_the_old_series(run, folder, tmp_path):
    mine, path = tmp_path / "visual-evoked.toml", folder / "1.edf"
    text = shipped("schedule")["visual-evoked"].read_text("utf-8")
    mine.write_text(text.replace("fmax_hz = 45", "fmax_hz = 30"), "utf-8")
    run(BACKFILL, path)
    assert run(BACKFILL, path, "--schedule", mine, "--json").json["blocks"]["new"] == 1
    assert outcomes(run(BACKFILL, path, "--json")) == {"1.edf": "skipped"}
    assert [row["series"] for row in run("export blocks --patient p").rows] == ["1", "2"]


def test_correction_through_a_copy_is_undone_by_the_original(run, folder):
    for name, zone in (("2.edf", "UTC"), ("2 again.edf", "Asia/Tokyo"), ("2.edf", "UTC")):
        run(BACKFILL, folder / name, "--timezone", zone)
    assert [row["start"][11:16] for row in run("export blocks --patient p").rows] == ["23:10"]


def test_long_file_can_be_moved_onto_its_own_old_times(run, archive):
    for start in (START, START + timedelta(minutes=3)):
        result = run(BACKFILL, archive / "0.edf", "--json", "--start", f"{start.isoformat()}Z")
    assert result.json["blocks"] == {"new": 0, "updated": 11, "unchanged": 0}


def test_dry_run_finds_refusals_and_stores_nothing(run, folder, home):
    eeg().edf(folder / "undated.edf", start=None)
    result = run(BACKFILL, folder, "--dry-run", status=1)
    assert "Files: 1 passed over, 1 refused, 7 to do." in result.out
    assert "undated.edf  its start time is unknown" in result.out
    assert not home.exists()
    run(BACKFILL, folder / "1.edf")
    before = contents(home)
    assert outcomes(run(BACKFILL, folder, "--dry-run", "--json", status=1))["1.edf"] == "skipped"
    assert contents(home) == before


def test_fault_of_the_program_costs_one_file(run, folder, monkeypatch):
    real = backfill.measure_block
    monkeypatch.setattr(
        backfill, "measure_block", lambda b, s: 1 / 0 if b.start.day == 2 else real(b, s)
    )
    result = run(BACKFILL, folder, "--json", status=1)
    assert "1.edf: this program failed on it (ZeroDivisionError" in result.err
    assert result.json["blocks"]["new"] == 4


def test_another_writer_gets_its_turns(run, archive, expected, home):
    """The daemon's store gives up on a lock after seconds, and writes before each pulse."""
    store, stop, seen = Store(home, prompt=True), threading.Event(), []

    def write():
        while not stop.wait(0.002):
            with store.writing() as connection:
                seen.append(connection.exec_driver_sql("SELECT count(*) FROM blocks").scalar())

    writer = threading.Thread(target=write)
    writer.start()
    try:
        run(BACKFILL, archive)
    finally:
        stop.set()
        writer.join()
        store.close()
    assert len(set(seen)) > 3
    assert contents(home) == expected


def test_slow_file_holds_back_a_bounded_number_of_answers():
    class Slow(Pool):
        def __init__(self):
            self.futures = []

        def slots(self):
            if len(self.futures) > 1 and not self.futures[0].done():
                self.asked_ahead = len(self.futures)
                self.futures[0].set_result(1)
            return 2

        def submit(self, task, item):
            self.futures.append(Future())
            if item > 1:
                self.futures[-1].set_result(item)
            return self.futures[-1]

    pool = Slow()
    assert list(pool.map(None, range(1, 200))) == list(range(1, 200))
    assert pool.asked_ahead <= 16


def test_log_gets_the_time_left_by_size_now_and_then(capsys):
    advance = Meter(iter([0, 10, 60, 70]).__next__).stage("Measuring", [1, 1, 6, 2])
    for _ in range(3):
        advance()
    assert capsys.readouterr().err == "Measuring: 20 %, 2 of 4 files, 0:04:00 left.\n"


def test_terminal_gets_a_bar(run, folder, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "8 of 8 files, 0:00:00 left" in run(BACKFILL, folder).err


def test_storing_a_block_takes_no_more_steps_after_years_of_others(run, folder, home, monkeypatch):
    steps, connect = [], Store._connect

    def counting(store):
        connection = connect(store)
        connection.set_progress_handler(lambda: steps.append(1), 100)
        return connection

    def save_and_count(*arguments, save=backfill.save_measurements):
        steps.clear()
        counts = save(*arguments)
        taken.append(len(steps))
        return counts

    taken = []
    run(BACKFILL, folder / "1.edf")
    monkeypatch.setattr(Store, "_connect", counting)
    monkeypatch.setattr(backfill, "save_measurements", save_and_count)
    run(BACKFILL, folder / "2.edf")
    with Store(home).writing() as connection:
        row = dict(connection.execute(blocks.select()).mappings().first())
        times = [row["start"] + timedelta(hours=hours + 0.5) for hours in range(-5000, 5000)]
        others = {"id": None, "fingerprint": "", "recording": ""}
        connection.execute(blocks.insert(), [row | others | {"start": t, "end": t} for t in times])
    run(BACKFILL, folder / "3.edf")
    assert taken[1] <= taken[0] + 5
