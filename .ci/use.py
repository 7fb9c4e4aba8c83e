"""Do the main jobs with an installed package: `python use.py EMPTY-FOLDER [--all]`."""

import json
import os
import re
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import httpx
import mne
import numpy as np

import monitor

COMMAND = str(Path(sys.executable).with_name("excitability"))


def run(words: str, status: int = 0) -> str:
    done = subprocess.run([COMMAND, *words.split()], capture_output=True, text=True, timeout=600)
    assert done.returncode == status, f"{words}: exit status {done.returncode}\n{done.stderr}"
    return done.stderr if status else done.stdout


def backfill(options: str) -> None:
    volts = np.random.default_rng(0).normal(0, 1e-5, (4, 250 * 70))
    raw = mne.io.RawArray(volts, mne.create_info(["P3", "P4", "O1", "O2"], 250, "eeg"))
    raw.set_meas_date(datetime(2024, 7, 1, tzinfo=UTC))
    raw.set_annotations(mne.Annotations(2 + 1.5 * np.arange(40), 0, "flash"))
    raw.save("day1_raw.fif")
    run(f"backfill day1_raw.fif --patient P --schedule visual-evoked --timezone UTC {options}")
    assert run("export features --patient P").count("visual-evoked") == 4


def open_dashboard() -> None:
    """Fetch a patient's page, and each script and style that it names."""
    words = [COMMAND, "serve", "--port", "0"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr
            url = next(m[0] for line in server.stderr if (m := re.search(r"http://[\d.:]+", line)))
            key = {"Authorization": f"Bearer {run('token').strip()}"}
            with httpx.Client(base_url=url, headers=key, timeout=60, trust_env=False) as client:
                page = client.get("/patients/demo").raise_for_status().text
                files = re.findall(r'(?:src|href)="(/static/[^"]+)"', page)
                assert any("plotly" in file for file in files), files
                assert all(client.get(file).raise_for_status().content for file in files)
        finally:
            server.terminate()


def use_extras(are_installed: bool) -> None:
    if are_installed:
        from distributed import LocalCluster

        from monitor.simulation.scans import resting_scan

        options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
        with LocalCluster(**options) as cluster:
            backfill(f"--cluster {cluster.scheduler_address}")
        scan = resting_scan(np.random.default_rng(0))
        scan.bold.to_filename("rest.nii")
        scan.seed.to_filename("seed.nii")
        assert json.loads(run("targets rest.nii --seed seed.nii --json"))["connected"]["mni"]
    else:
        backfill("--jobs 2")
        words = "backfill day1_raw.fif --patient P --schedule rest --cluster tcp://127.0.0.1:1"
        assert "[cluster]" in run(words, status=2)
        assert "[imaging]" in run("targets rest.nii --seed seed.nii", status=2)


if __name__ == "__main__":
    assert Path(monitor.__file__).is_relative_to(sys.prefix), monitor.__file__
    os.chdir(sys.argv[1])
    os.environ["EXCITABILITY_HOME"] = str(Path("home").absolute())
    mne.set_log_level("error")
    assert "simulated" in run("demo --days 1")
    assert json.loads(run("forecast --patient demo --model seizure-daily --json"))["simulated"]
    use_extras("--all" in sys.argv)
    open_dashboard()
    run("init --simulated")
    assert json.loads(run("check --json"))["ok"]
