"""A backfill into the store of a real daemon, while its simulated bed is probing."""

import sys

import pytest

from tests.service.backfill.conftest import BACKFILL, contents
from tests.service.daemon.test_live import ARM, daemon, seen, wait_for


def values(stored, patient):
    series = {row["id"] for row in stored["series"] if row["patient"] == patient}
    starts = {row["id"]: row["start"] for row in stored["blocks"] if row["series"] in series}
    return [
        row | {"block": starts[row["block"]]}
        for row in stored["feature_values"]
        if row["block"] in starts
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="the simulated site needs a pty")
def test_neither_disturbs_the_other(run, archive, expected, home):
    run("init --simulated")
    with daemon(home):
        run(ARM)
        wait_for(lambda: seen(home))
        # Over and over, so that it writes throughout the bed's first block.
        wait_for(lambda: run(BACKFILL, archive, "--again") and values(contents(home), "sim"))
        assert run("status --json").json["armed"] is True
        run("disarm")
    assert values(contents(home), "p") == values(expected, "p")
    pulses = run("export pulses --patient sim").rows
    assert len(seen(home)) <= len(pulses) <= len(seen(home)) + 1
    assert run("export blocks --patient sim").rows[0]["n_pulses"] == "16"
