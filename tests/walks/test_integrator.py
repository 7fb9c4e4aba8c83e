"""An integrator's first hour: the walks of the pages on webhooks and on the API."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

from tests.manual import Walk
from tests.service.daemon.test_live import ARM, beds, wait_for

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals"),
    pytest.mark.skipif(not all(map(shutil.which, ("curl", "jq"))), reason="needs curl and jq"),
]


class Desk:
    """The walk's folder, and what its consumer and daemon have written there."""

    def __init__(self, folder):
        self.folder, self.home = folder, folder / "trial"

    def start_consumer(self, walk):
        before = self.printed("Listening")
        with (self.folder / "consumer.out").open("a") as out:
            process = walk.start("python consumer.py", stdout=out)
        wait_for(lambda: self.printed("Listening") > before or process.poll() is not None)
        assert process.poll() is None, "Is port 8765 taken?"
        return process

    def printed(self, words):
        path = self.folder / "consumer.out"
        return path.read_text().count(words) if path.exists() else 0

    def logged(self, pattern):
        path = self.home / "daemon.log"
        return re.findall(pattern, path.read_text()) if path.exists() else []


def test_from_a_new_secret_to_a_stopped_bed(tmp_path, run, monkeypatch):
    desk = Desk(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Walk("docs/webhooks.md", "Try it", folder=tmp_path) as walk:
        monkeypatch.setenv("EXCITABILITY_HOME", str(desk.home))
        consumer = _set_up(walk, desk)
        _demo(walk, desk, run)
        daemon = _live_alerts(walk, desk)
        _outage(walk, desk, consumer)
        with Walk("docs/api.md", "Try it", folder=tmp_path) as api:
            _ask(api, desk, run)
        _end(daemon, desk, run)
    hidden = walk.environment["WEBHOOK_SECRET"].removeprefix("whsec_"), "127.0.0.1:8765"
    for path in desk.home.rglob("*"):
        if path.is_file() and path.name != "site.toml":
            assert not any(each.encode() in path.read_bytes() for each in hidden), path


def _set_up(walk, desk):
    for words in ("EXCITABILITY_HOME", "webhooks secret", "webhooks example"):
        walk.run(words)
    consumer = desk.start_consumer(walk)
    walk.run("init --simulated")
    walk.run("[[webhooks]]")
    assert walk.run("webhooks test").out == "ward: delivered\n"
    assert desk.printed("monitor.test") == 1
    return consumer


def _demo(walk, desk, run):
    """One day has no risk window. `tests/cli` sends those of a longer demo."""
    # The shell only fills in the secret. This process has the demo's libraries loaded already.
    walk.left[0] = walk.left[0].replace("excitability", "echo")
    document = run(walk.run("demo --webhook").out, "--days", 1, "--json").json
    n_alerts = len(run("export alerts --patient demo").rows)
    assert document["webhook"] == {"n_delivered": n_alerts, "messages": []}
    assert (desk.printed(" demo "), document["score"]) == (n_alerts, None)


def _live_alerts(walk, desk):
    with (desk.home / "site.toml").open("a") as site:  # Other tests may hold the usual port.
        site.write("[web]\nport = 0\n")
    daemon = walk.start("excitability run", stderr=subprocess.DEVNULL)
    wait_for(lambda: beds(desk.home) or daemon.poll() is not None)
    wait_for(lambda: desk.printed("monitor.heartbeat\n") or daemon.poll() is not None)
    walk.run("arm --patient sim")
    walk.run("disarm")
    wait_for(lambda: desk.printed("sim probing.disarmed [simulated]\n"))
    return daemon


def _outage(walk, desk, consumer):
    consumer.terminate()
    consumer.wait()
    walk.run("arm --patient sim")
    walk.run("disarm")
    wait_for(lambda: desk.logged("ward fails: no connection"))
    assert "Webhook ward: FAILING (no connection could be made)." in walk.run("status").out
    assert re.search(r"msg_\w+ +probing.disarmed +sim .* pending", walk.run("failures").out)
    desk.start_consumer(walk)
    done = walk.run("resend")  # A retry may have come first.
    assert done.out.startswith("Queued") or done.err.startswith("No message is pending")
    wait_for(lambda: desk.printed("probing.disarmed") >= 2)


def _ask(api, desk, run):
    (address,) = wait_for(lambda: desk.logged(r"dashboard is at (\S+)/"))
    api.left[0] = api.left[0].replace("http://127.0.0.1:8750", address)
    api.run("export API")
    api.run("excitability token")
    patients = {each["patient"]: each for each in api.run("$API/patients").json["items"]}
    assert (patients["demo"]["bed"], patients["sim"]["bed"]["armed"]) == (None, False)
    risk = api.run("demo/risk").json
    assert risk["state"] in ("learning", "no_data")
    assert risk["last_data"] == patients["demo"]["risk"]["last_data"] is not None

    rows = [*api.run("limit=3").json["items"], *api.run("cursor=").json["items"]]
    exported = [row for row in run("export features --patient demo").rows if "rpci" in row.values()]
    assert len(rows) > 3
    assert [row["time"] for row in rows] == [row["time"] for row in exported[:6]]

    onset = api.run("demo/diary").json["onset"]
    assert run("export diary --patient demo").rows[-1]["onset"] == onset
    api.run("arm --patient sim")
    body, status = api.run("sim/disarm").out.splitlines()
    (bed,) = json.loads(body)["beds"]
    assert (status, bed["device_is_safe"], "Jo" in bed["reason"]) == ("200", True, True)
    assert bed.keys() <= run("status --json").json["beds"][0].keys()
    wait_for(lambda: desk.printed("probing.disarmed") >= 3)


def _end(daemon, desk, run):
    """A bed stays armed when the sender dies, and the daemon reports its own end."""
    run(ARM)
    os.kill(int(desk.logged(r"Process (\d+) sends")[0]), signal.SIGKILL)
    wait_for(lambda: len(desk.logged(r"Process \d+ sends")) == 2)
    assert beds(desk.home)[0]["armed"]
    daemon.terminate()
    assert daemon.wait(60) == 0
    alerts = run("export alerts --patient sim").rows
    causes = [row["cause"] for row in alerts if row["type"] == "probing.disarmed"]
    assert (causes[3:], desk.printed("probing.disarmed")) == (["shutdown"], 4)
    assert run("webhooks failures --json").json == {"messages": []}
