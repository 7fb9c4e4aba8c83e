"""The first days of the unattended year, that its accounts can fail, and what it has found."""

import logging
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from benchmarks import accounts
from benchmarks.consumers import Consumer
from monitor.core.clock import now
from monitor.service.daemon.logs import logging_to
from monitor.service.webhooks.courier import Courier
from monitor.service.webhooks.health import undelivered
from monitor.service.webhooks.site import load_webhooks
from monitor.store.database import Store
from monitor.store.deliveries import Deliveries
from tests.hooks import alert, hook
from tests.paths import ROOT
from tests.ward import FakeClock, write_site

pytest.importorskip("resource", reason="The full disk is a POSIX limit on the size of files.")
from benchmarks.bedside import full_disk
from benchmarks.year import due_times_s


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """It has a process of its own, since it forbids that process to write."""
    home = tmp_path_factory.mktemp("year") / "home"
    command = [sys.executable, "-m", "benchmarks.year", "--days", "3", "--keep", str(home)]
    root = ROOT
    return home, subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)


def test_three_days_meet_each_fault_and_lose_nothing(days):
    _, done = days
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    faults = "kill", "restart", "power cut", "EEG outage", "full disk", "low disk", "dead consumer"
    for kind in (*faults, "attack", "renewal"):
        assert f" {kind}" in done.stdout.strip().splitlines()[0]
    assert "| yes | 12 due;" in done.stdout


@pytest.mark.parametrize(
    ("damage", "failing"),
    [
        ("SELECT 1", []),
        ("DELETE FROM planned_blocks WHERE outcome = 'missed'", [0]),
        ("UPDATE planned_blocks SET outcome = 'running' WHERE outcome = 'aborted'", [0, 3]),
        ("DELETE FROM blocks WHERE id = 1", [1]),
        ("DELETE FROM pulses WHERE id = 3", [2]),
        ("UPDATE pulses SET outcome = 'withheld' WHERE outcome = 'unconfirmed'", [2]),
        ("UPDATE planned_blocks SET outcome = 'missed' WHERE outcome = 'aborted'", [3]),
    ],
)
def test_the_accounts_notice_damage(days, tmp_path, damage, failing):
    given_s = [
        accounts.seconds(time)
        for (time,) in accounts.query(
            days[0], "SELECT time FROM pulses WHERE outcome != 'withheld'"
        )
    ]
    home = shutil.copytree(days[0], tmp_path / "copy")
    with closing(sqlite3.connect(home / "store.sqlite")) as connection, connection:
        connection.execute(damage)
    checks = accounts.check_blocks(home, due_times_s(3)) + accounts.check_pulses(home, given_s, 10)
    assert [number for number, check in enumerate(checks) if not check.holds] == failing


def test_the_independent_count_follows_both_clock_changes():
    due = {f"{datetime.fromtimestamp(each, UTC):%m-%d %H:%M}" for each in due_times_s(365)}
    assert len(due) == 4 * 365
    assert {"10-26 00:30", "10-27 01:30", "03-29 01:30", "03-30 00:30"} <= due


def test_a_log_that_cannot_be_written_says_so_once(tmp_path, capsys):
    console, log = [], logging.getLogger("monitor.test")
    with full_disk(), logging_to(console.append, tmp_path):
        for number in range(3):
            log.info("Line %d.", number)
    assert sum("daemon.log cannot be written" in line for line in console) == 1
    assert len(console) == 4
    assert not capsys.readouterr().err


def test_a_running_sender_drops_failures_after_90_days(home):
    clock = FakeClock(now() + timedelta(minutes=1))
    with closing(Consumer()) as consumer, closing(Deliveries(home)) as book:
        consumer.stop()
        webhooks, store = load_webhooks(write_site(home, webhooks=[hook(consumer)])), Store(home)
        courier = Courier(webhooks, webhooks.endpoints[0], store, book, clock)
        alert(store, now=clock.now())
        kept = []
        for wait_days in (0, 4, 85, 2):
            clock.sleep(86400 * wait_days)
            courier.step()
            kept.append([bool(row.failed) for row in undelivered(webhooks)])
    assert kept == [[False], [True], [True], []]
