"""The real sender, daemon and example consumer, each in its own process."""

import itertools
import logging
import os
import re
import signal
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from monitor.alerts import example_consumer
from monitor.alerts.endpoints import new_secret
from monitor.core.clock import Clock, now
from monitor.service.daemon import children
from monitor.service.webhooks.demo import demo_endpoint, send_stored
from monitor.service.webhooks.health import endpoint_health, undelivered
from monitor.service.webhooks.sender import sending
from monitor.service.webhooks.site import load_webhooks
from monitor.store.database import Store
from tests.hooks import PATIENT, alert, hook, numbers
from tests.service.daemon.test_live import ARM, COMMAND, beds, wait_for
from tests.ward import write_site

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # On Windows, SIGTERM kills.
posix = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")


@pytest.fixture
def senders(caplog):
    """Give the ids of the processes that have begun to send."""
    caplog.set_level(logging.INFO, "monitor")
    return lambda: [int(pid) for pid in re.findall(r"Process (\d+) sends", caplog.text)]


def test_1000_of_1000_alerts_arrive_through_failures_hangs_restarts_and_kills(
    home, make_consumer, senders, caplog
):
    count = itertools.count(1)
    trouble = {1: 500, 2: "drop", 3: (429, {"retry-after": "1"}), 4: "hang"}

    def reply(event):
        number = next(count)
        if number in (250, 750):  # The consumer has it, and the sender will never know.
            os.kill(senders()[-1], KILL)
            return 204
        return trouble.get(number // 160, 503) if number % 160 == 0 else 204

    consumer, dead = make_consumer(reply), make_consumer(lambda event: "hang")
    write_site(home, webhooks=[hook(dead, "dead"), hook(consumer, timeout_s=1)])
    webhooks = load_webhooks(home)
    with closing(Store(home, prompt=True)) as store, sending(webhooks):
        for total in (500, 1000):
            for _ in range(450):
                alert(store)
            wait_for(lambda total=total: len(consumer.accepted) > total - 100, 600)
            consumer.stop()
            for _ in range(50):
                alert(store)
            # The log is read, because a survey of 1000 waiting messages costs too much to repeat.
            wait_for(lambda: "ward fails: no connection" in caplog.text.rpartition("Process")[2])
            os.kill(senders()[-1], KILL)  # While it waits to try again.
            consumer.start()
        wait_for(lambda: 1000 in numbers(consumer.accepted[-1:]), 600)
        wait_for(lambda: endpoint_health(webhooks)[1][1:4] == ("ok", 0, 0))
    assert all(request.event for request in consumer.requests)  # Each was verified.
    assert list(dict.fromkeys(numbers(consumer.accepted))) == list(range(1, 1001))
    assert len({(each.headers["webhook-id"], each.body) for each in consumer.requests}) == 1000
    assert {str(each.reply) for each in consumer.requests} >= set(map(str, trouble.values()))
    assert len(set(senders())) == 5
    assert len(consumer.accepted) > 1000
    assert [each.endpoint for each in undelivered(webhooks)] == ["dead"] * 1000


def test_a_second_sender_waits_its_turn(home, consumer, senders, caplog):
    webhooks, store = load_webhooks(write_site(home, webhooks=[hook(consumer)])), Store(home)
    with ExitStack() as first:
        first.enter_context(sending(webhooks))
        wait_for(senders)
        with sending(webhooks):
            wait_for(lambda: "waits its turn" in caplog.text)
            alert(store)
            first.close()
            alert(store)
            wait_for(lambda: len(consumer.accepted) == 2)
    assert (numbers(consumer.accepted), len(senders())) == ([1, 2], 2)


@posix
def test_a_frozen_sender_holds_up_no_writer_and_is_replaced(home, consumer, senders, monkeypatch):
    webhooks = load_webhooks(write_site(home, webhooks=[hook(consumer)]))
    with closing(Store(home, prompt=True)) as store, sending(webhooks):
        alert(store)
        wait_for(lambda: consumer.accepted)
        os.kill(senders()[0], signal.SIGSTOP)
        with closing(sqlite3.connect(store.path, timeout=0)) as impatient:
            impatient.execute("BEGIN IMMEDIATE")
        alert(store)
        with monkeypatch.context() as patch:
            patch.setattr(children, "_STUCK_S", 1.0)
            wait_for(lambda: endpoint_health(webhooks)[0].state == "no_sender")
        wait_for(lambda: 2 in numbers(consumer.accepted))
    assert len(senders()) == 2


@posix
def test_the_daemon_serves_a_site_without_beds(home, run, consumer):
    write_site(home, webhooks=[hook(consumer)])
    alert(Store(home))
    with subprocess.Popen([*COMMAND, "run", "--port", "0"]) as process:
        try:
            wait_for(lambda: consumer.accepted and beds(home) == [])
            assert run("status --json").json["webhooks"][0]["state"] == "ok"
            assert "It has none" in run(ARM, status=2).err
        finally:
            process.terminate()
    assert process.returncode == 0


def test_the_example_consumer(home, run):
    secret, store = new_secret(), Store(home)
    command = [sys.executable, example_consumer.__file__, "0"]
    environment = os.environ | {"WEBHOOK_SECRET": secret}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            good = {"name": "good", "url": process.stdout.readline().split()[-1], "secret": secret}
            write_site(home, webhooks=[good, good | {"name": "bad", "secret": new_secret()}])
            lines = run("webhooks test", status=1).out.splitlines()
            assert lines == ["good: delivered", "bad: failed: HTTP 401 Unauthorized"]
            data = {"model": "m", "track": 1, "state": "no_data"}
            alert(store, "risk_window.closed", data, (now(), now()))
            for _ in range(2):
                endpoint = demo_endpoint(good["url"], secret)
                assert send_stored(store, PATIENT, endpoint, Clock()) == (1, [])
        finally:
            process.kill()
        assert [line.split(" ", 1)[1] for line in process.stdout.read().splitlines()] == [
            "- monitor.test",
            "P-1 risk_window.closed [replayed] [out of date] [risk unknown: no all-clear]",
        ]
