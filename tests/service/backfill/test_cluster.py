"""`backfill --cluster` on a real Dask scheduler with two worker processes, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import dask
import distributed
import psutil
import pytest

from monitor.service.backfill import cluster
from monitor.service.backfill import recording as backfill
from monitor.service.backfill import run as batch
from tests import faults
from tests.paths import ROOT
from tests.service.backfill.conftest import BACKFILL, contents

LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


@contextmanager
def started(folder, *words):
    """Run a `dask` command in another working folder, and end it with its children."""
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1",
        "DASK_TEMPORARY_DIRECTORY": str(folder),
    }
    file = folder / "scheduler.json"
    command = [sys.executable, "-m", "dask", *words, *LOOPBACK, "--scheduler-file", file]
    with psutil.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.suspend()  # Else it would replace the workers.
                for each in (*process.children(recursive=True), process):
                    each.kill()


def address_in(folder):
    for _ in range(600):
        with suppress(OSError, ValueError):
            return json.loads((folder / "scheduler.json").read_text())["address"]
        time.sleep(0.1)
    pytest.fail("the scheduler did not start")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with (
        started(folder, "scheduler", "--port", "0") as scheduler,
        started(folder, "worker", "--nworkers", "2", "--nthreads", "1") as workers,
    ):
        address = address_in(folder)
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        processes = scheduler, workers, *workers.children(recursive=True)
        assert {c.laddr.ip for p in processes for c in p.net_connections()} == {"127.0.0.1"}
        yield address, scheduler


@pytest.fixture
def address(running):
    return running[0]


@pytest.mark.parametrize("n_lost", [1, 2])  # At two, this scheduler gives the task up.
def test_cluster_stores_what_one_job_does_also_if_workers_are_lost(
    n_lost, run, address, archive, expected, home, monkeypatch
):
    monkeypatch.setattr(batch, "_measure", faults.measure_or_die)
    monkeypatch.setattr(backfill, "measure_block", None)  # Only the workers can measure.
    monkeypatch.chdir(archive.parent)
    faults.set_fuses(archive / "3.edf", n_lost)
    run(BACKFILL, archive.name, "--cluster", address)
    assert not faults.fuses(archive / "3.edf")
    assert contents(home) == expected


def test_file_that_kills_every_worker_is_refused(run, address, archive, monkeypatch):
    monkeypatch.setattr(batch, "_measure", faults.measure_or_die)
    files = faults.set_fuses(archive / "1.edf", 4), archive / "2.edf"
    result = run(BACKFILL, *files, "--cluster", address, "--json", status=1)
    assert "1.edf: the worker that read it was lost 4 times" in result.err
    assert result.json["outcomes"] == {"refused": 1, "done": 1}


def test_workers_of_another_version_measure_nothing(run, address, archive, home, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.0")
    assert "program, not 0.0.0" in run(BACKFILL, archive, "--cluster", address, status=1).err
    assert contents(home)["blocks"] == []


def test_worker_that_cannot_see_the_files_says_so(run, address, tmp_path, monkeypatch):
    def vanish_then_survey(self, *arguments, survey=batch.Run._survey):
        (tmp_path / "in").rename(tmp_path / "gone")
        survey(self, *arguments)

    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a.edf").touch()
    monkeypatch.setattr(batch.Run, "_survey", vanish_then_survey)
    result = run(BACKFILL, tmp_path / "in", "--cluster", address, status=1)
    assert f"cannot see {tmp_path / 'in'}" in result.err


def test_wrong_address_is_explained(run, archive, monkeypatch):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        nobody = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert "no Dask scheduler" in run(BACKFILL, archive, "--cluster", nobody, status=1).err
    secure, absent = nobody.replace("tcp", "tls"), str(archive / "absent.pem")
    for keys in ({}, {"ca-file": absent, "client.cert": absent}):
        with dask.config.set({f"distributed.comm.tls.{key}": keys[key] for key in keys}):
            assert "certificate" in run(BACKFILL, archive, "--cluster", secure, status=2).err
    assert "such as tcp://" in run(BACKFILL, archive, "--cluster", "127.0.0.1", status=2).err
    assert (
        "replaces --jobs" in run(BACKFILL, archive, "--cluster", nobody, "--jobs=2", status=2).err
    )
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[cluster]" in run(BACKFILL, archive, "--cluster", nobody, status=2).err


def test_lost_scheduler_ends_the_run_which_then_resumes(
    run, running, archive, expected, home, monkeypatch
):
    """This ends the module's scheduler, so it comes last."""
    address, scheduler = running

    def kill_then_save(*arguments, save=backfill.save_measurements):
        scheduler.kill()
        return save(*arguments)

    with (
        monkeypatch.context() as patch,
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
    ):
        patch.setattr(backfill, "save_measurements", kill_then_save)
        patch.setattr("monitor.service.backfill.workers._AHEAD", 1)
        result = run(BACKFILL, archive, "--cluster", address, status=1)
    assert "the scheduler was lost" in result.err
    assert "to do" in result.out
    run(BACKFILL, archive)
    assert contents(home) == expected
