"""The walk of docs/ward.md: the real daemon and its simulated site, in real time."""

import os
import re
import signal
import sys
from datetime import datetime

import pytest

from monitor.core.errors import Cause
from tests.manual import Walk, section, shell_lines
from tests.service.daemon.test_live import beds, seen, wait_for

PAGE = "docs/ward.md"
# Other tests run beside this one. They may hold the dashboard's port, or the processor.
SHARED_COMPUTER = "[beds.stops]\neeg_age_s = 5\n[web]\nport = 0\n"


def test_the_readmes_commands_are_among_the_walks():
    readme = shell_lines(section("README.md", "Probing on a schedule"))
    assert readme
    assert set(readme) <= set(shell_lines(section(PAGE, "Try it")))


@pytest.mark.parametrize(
    ("page", "heading"), [(PAGE, "When a bed stops"), ("docs/safety.md", "What stops a bed")]
)
def test_each_stop_is_explained(page, heading):
    assert [cause for cause in Cause if f"`{cause}`" not in section(page, heading)] == []


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_set_up_arm_stop_crash_recover_and_shut_down(tmp_path, run):
    home = tmp_path / "simulated-ward"

    def start():
        daemon = walk.start("run", start_new_session=True)
        wait_for(lambda: beds(home) or daemon.poll() is not None)
        return daemon

    def arm_and_await_pulses():
        before = len(seen(home))
        assert "ARMED by Kim" in walk.run("arm").out
        wait_for(lambda: len(seen(home)) >= before + 2)

    with Walk(PAGE, "Try it", folder=tmp_path) as walk:
        walk.environment["HOME"] = str(tmp_path)
        walk.run("export EXCITABILITY_HOME")
        assert walk.run("init").out == f"{home / 'site.toml'}\n"
        with (home / "site.toml").open("a") as site:
            site.write(SHARED_COMPUTER)
        checked = walk.run("check")
        assert ("Passed" in checked.err, "note" in checked.out) == (True, False)
        daemon = start()
        assert (beds(home)[0]["armed"], seen(home)) == (False, [])

        arm_and_await_pulses()
        assert "ARMED by Kim" in walk.run("status").out
        wait_for(lambda: "block 1 is measured" in (home / "daemon.log").read_text("utf-8"))
        features = walk.run("export features").rows
        names = {row["feature"] for row in features if row["value"]}
        assert names == {"rpci", "nnei", "phase_variance", "alpha_coherence"}

        walk.run("export ONSET")
        walk.run("diary add")
        wait_for(lambda: not beds(home)[0]["armed"])
        given, shown = seen(home), walk.run("status").out.splitlines()
        printed = re.search(r"```\n(sim .*?)```", section(PAGE, "Try it"), re.S)[1].splitlines()
        assert shown[0].partition(" until ")[0] == printed[0].partition(" until ")[0]
        assert [line[:12] for line in shown] == [line[:12] for line in printed]
        assert "Not armed. The diary has a recent attack" in walk.run("arm", status=1).err
        walk.run("diary remove")
        assert (beds(home)[0]["armed"], seen(home)) == (False, given)
        arm_and_await_pulses()

        assert f"Running as process {daemon.pid}," in (home / "daemon.log").read_text("utf-8")
        daemon.kill()
        daemon.wait()
        assert "may have left a stimulator live" in walk.run("status", status=1).err
        assert "may have left a stimulator live" in run("disarm --home", home, status=1).err
        daemon = start()
        assert "disarmed. The daemon ended without warning" in walk.run("status").out
        audit = walk.run("export audit").rows
        actions = "started armed disarmed refused armed started disarmed"
        assert [row["action"] for row in audit] == actions.split()
        assert audit[-1]["detail"].endswith("Cause: crash.")
        outcomes = [row["outcome"] for row in walk.run("export blocks").rows]
        assert (outcomes[0], "aborted" in outcomes) == ("measured", True)
        ledger, given = walk.run("export pulses").rows, seen(home)
        ledger = [entry for entry in ledger if entry["outcome"] != "withheld"]
        assert len(given) <= len(ledger) <= len(given) + 1
        for entry, pulse in zip(ledger, given, strict=False):
            times = [datetime.fromisoformat(each["time"]) for each in (entry, pulse)]
            assert abs(times[0] - times[1]).total_seconds() < 0.5
        arm_and_await_pulses()

        assert "disarmed" in walk.run("disarm").out
        given = seen(home)
        os.killpg(daemon.pid, signal.SIGINT)  # As Ctrl-C does.
        assert daemon.wait(60) == 0
    assert seen(home) == given
    kept = run("export features --patient sim --home", home).rows
    assert kept[: len(features)] == features
    alerts = run("export alerts --patient sim --home", home).rows
    causes = [row["cause"] for row in alerts if row["type"] == "probing.disarmed"]
    assert causes == ["attack", "crash", "operator"]
    assert "No daemon runs" in run("status --home", home, status=1).err
