"""The real daemon in its own process, in real time. tests/walks has the simulated site."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from io import StringIO
from multiprocessing.connection import Client

import pytest

from monitor.core.errors import DaemonError, InputError
from monitor.service.daemon import control
from monitor.simulation.emulators import EMULATORS
from monitor.simulation.emulators.server import Server
from tests.live import streaming
from tests.ward import bed_table, write_site

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
ARM = "arm --patient sim --operator Kim --hours 1"
COMMAND = [sys.executable, "-m", "monitor"]


def wait_for(condition, patience_s=120):
    deadline_s = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < deadline_s, "it did not happen"
        time.sleep(0.05)
    return found


def beds(home):
    try:
        return control.ask(home, {"command": "status"})["beds"]
    except control.NotRunningError:
        return None
    except InputError as error:
        if "restarted meanwhile" not in str(error):
            raise
        return None  # A new daemon listens just before it replaces the dead one's key.


@contextmanager
def daemon(home):
    with subprocess.Popen([*COMMAND, "run", "--port", "0"], start_new_session=True) as process:
        try:
            wait_for(lambda: beds(home) or process.poll() is not None)
            yield process
        finally:
            process.kill()


def seen(home):
    log = home / "emulator-sim.log"
    return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []


def test_a_bench_with_a_magstim_a_question_and_sigterm(run, home, monkeypatch):
    outputs, dose = [], {"output_percent": 31, "polarities": ["clockwise", "anticlockwise"]}
    emulator = EMULATORS["magstim"](lambda o: (outputs.append(o), patient.stimulate(o.at_s)))
    with Server(emulator) as server, streaming() as (stream, patient):
        changes = {"stimulator": {"port": server.address}, "amplifier": {"stream": stream}}
        write_site(
            home, bed_table("magstim", patient="sim", dose=dose, stimulus={"count": 4}, **changes)
        )
        assert "No daemon runs" in run(ARM, status=1).err
        with daemon(home) as process:
            second = subprocess.run([*COMMAND, "run"], capture_output=True, text=True, timeout=120)
            assert (second.returncode, "already runs" in second.stderr) == (1, True)
            assert "no bed for 'nobody'" in run(ARM.replace("sim", "nobody"), status=2).err
            assert run("disarm --json --operator Jos\udce9").json["armed"] is False
            monkeypatch.setattr(sys, "stdin", StringIO("\nyes\nyes\n"))
            assert "turned for clockwise" in run(ARM, status=2).err
            assert not beds(home)[0]["armed"]
            run(ARM)
            wait_for(lambda: beds(home)[0]["question"])
            assert "WAITING" in run("status").out
            assert (len(outputs), emulator.live) == (2, False)
            assert "anticlockwise" in run("confirm --patient sim --operator Lee").err
            wait_for(lambda: len(outputs) == 3)
            process.terminate()
            assert process.wait(30) == 0
        assert not emulator.live
    assert run("export alerts --patient sim").rows[-1]["cause"] == "shutdown"


def test_status_without_a_daemon(run):
    nothing = {"running": False, "armed": False, "beds": [], "webhooks": []}
    assert run("status --json", status=1).json == nothing


def test_only_the_owner_can_arm(run, home, monkeypatch):
    run("init --simulated")
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    assert "Only the owner" in run(ARM, status=2).err


def test_disarm_in_a_wrong_home_does_not_pass_for_a_stop(run, home):
    assert "another --home" in run("disarm", status=1).err
    run("init")
    run("disarm")


def test_the_control_socket_needs_its_key_and_bears_a_long_path(tmp_path):
    home = tmp_path / ("long" * 30)
    home.mkdir()
    with control.serving(
        home, lambda request, has_left: {"got": request["command"]}
    ) as is_reachable:
        file = home / "daemon.json"
        assert file.stat().st_mode & 0o077 == 0
        assert control.ask(home, {"command": "status"}) == {"got": "status"}
        for request in (b'{"command": "arm", "key": "guess"}', b'{"command": "arm"}', b"[", b"7"):
            with Client(json.loads(file.read_text())["address"]) as connection:
                connection.send_bytes(request)
                assert json.loads(connection.recv_bytes())["refused"]
        assert is_reachable()
        file.unlink()
        assert not is_reachable()


def test_a_daemon_that_does_not_answer_is_not_called_safe(tmp_path):
    done = threading.Event()
    with control.serving(tmp_path, lambda request, has_left: done.wait() and {}):
        with pytest.raises(DaemonError, match="switch the stimulator off"):
            control.ask(tmp_path, {"command": "disarm"}, patience_s=0.05)
        done.set()
