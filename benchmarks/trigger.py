"""Aim pulses through the real daemon, on Linux: `python -m benchmarks.trigger [FILE]`.

The estimator is calibrated on the first half of a rest recording. The second half is played over
LSL, over and over, with a spike added at each pulse of a MagPro's emulator. `latency` times those,
and a block then aims at both peaks. Without a file, it plays the virtual patient at 2 kHz.
"""

import argparse
import os
import re
import sys
import tempfile
import threading
import time
from collections import deque
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import sqlalchemy as sa

from benchmarks.daemon import COMMAND, started, wait_for
from monitor.core.clock import now
from monitor.core.rhythm import circular_mean_sd, laplacian_weights, true_analytic
from monitor.core.settings.phase import TARGET_DEG, Phasing
from monitor.core.settings.schedule import Channels
from monitor.devices.amplifiers import lsl
from monitor.probing import PhaseEstimator
from monitor.recordings.channels import select_channels
from monitor.recordings.formats.readers import open_recording
from monitor.recordings.units import scales
from monitor.service.calibration import store_estimator
from monitor.service.daemon import control
from monitor.service.daemon.site import load_site
from monitor.simulation.emulators import EMULATORS
from monitor.simulation.emulators.base import Output
from monitor.simulation.emulators.server import Server
from monitor.simulation.outlet import Outlet
from monitor.simulation.scalp import LiveScalp
from monitor.store.database import Store
from monitor.store.schema import planned_blocks

SITE = """
[[beds]]
patient = "bench"
timezone = "UTC"
mode = "bench"
schedule = "tms-probe"
attended = true
stimulator = {{ driver = "magventure", port = "{port}" }}
amplifier = {{ stream = "{stream}", unit = "uV" }}
target = {{ name = "left M1" }}
stimulus = {{ count = {pulses}, interval_s = 1.1, jitter_s = 0.2 }}
dose = {{ output_percent = 50, polarities = [], sham_count = 0 }}
stops = {{ discharge_ratio = {discharge_ratio} }}
[beds.phase]
targets = ["negative_peak", "positive_peak"]
blanks = false
around = {around}
limit_s = 3000
[beds.limits]
min_interval_s = 1
max_pulses_per_block = 1000
max_pulses_per_24h = 2000
max_output_percent = 50
max_coil_c = 40
"""


def load(path: Path | None) -> tuple[np.ndarray, tuple[str, ...], float]:
    """Give microvolts as (samples, channels), their names and their rate."""
    if path is None:
        patient = LiveScalp(0, 0)
        data = np.concatenate([patient.record(end_s)[0] for end_s in (20, 40, 60)])
        return data[:, :-2], patient.labels[:-2], patient.sfreq
    recording = open_recording(path)
    chosen = select_channels(recording, Channels())
    data = recording.read(chosen.signals, 0, round(recording.stored_s * chosen.sfreq))
    data = data[:, : np.append(np.diff(data).any(axis=0), False).argmin()]  # Up to any padding.
    return 1e6 * data.T * scales(recording, chosen, None), chosen.names, chosen.sfreq


def play(
    outlet: Outlet,
    data: np.ndarray,
    sfreq: float,
    start_s: float,
    pulses_s: deque[float],
    done: threading.Event,
) -> None:
    """Send each sample within about a millisecond of its time."""
    sent = 0
    while not done.wait(0.0005):
        samples = np.arange(sent, sent := int((time.monotonic() - start_s) * sfreq) + 1)
        if len(samples):
            chunk, last_s = data[samples % len(data)], start_s + samples[-1] / sfreq
            if pulses_s and pulses_s[0] <= last_s:  # Without it, the daemon would rightly stop.
                chunk[np.argmax(start_s + samples / sfreq >= pulses_s.popleft())] += 3000
            outlet.push(chunk, time.monotonic() - last_s)


def see_through(home: Path, request: dict[str, Any]) -> dict[str, Any]:
    def bed() -> dict[str, Any]:
        return dict(control.ask(home, {"command": "status"})["beds"][0])

    request = request | {"command": "arm", "patient": "bench", "operator": "benchmark"}
    if "patient" not in (answer := control.ask(home, request | {"steps": []}, 60)):
        control.ask(home, request | {"steps": answer["question"]}, 60)
    while bed()["armed"]:
        time.sleep(5)
    print(bed()["reason"])
    return bed()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--around", nargs="+", default=["FC1", "FC5", "CP1", "CP5"])
    parser.add_argument("--discharge-ratio", type=float, default=4)
    parser.add_argument("--pulses", type=int, default=200)
    given = parser.parse_args()
    lsl.configure(loopback=True)
    sys.setswitchinterval(0.0002)  # The player must not hold the emulator up.
    data, names, sfreq = load(given.file)
    first, second = np.array_split(data, 2)
    weights = laplacian_weights(names, "C3", given.around)
    estimator = PhaseEstimator.calibrate(1e-6 * first @ weights, sfreq)
    stream, done = f"benchmark-{os.getpid()}", threading.Event()
    fired_s: list[float] = []
    unplayed: deque[float] = deque()

    def on_pulse(output: Output) -> None:
        fired_s.append(output.at_s)
        unplayed.append(output.at_s)

    emulator = EMULATORS["magventure"](on_pulse)
    with tempfile.TemporaryDirectory() as folder, Server(emulator) as server:
        home, start_s = Path(folder), time.monotonic()
        os.environ["EXCITABILITY_HOME"] = folder
        os.environ.pop("LSLAPICFG", None)
        site = SITE.format(port=server.address, stream=stream, **vars(given))
        (home / "site.toml").write_text(site)
        (plan,) = load_site(home).beds
        playing = Outlet(stream, names, sfreq), second, sfreq, start_s, unplayed, done
        threading.Thread(target=play, args=playing, daemon=True).start()
        with started(*COMMAND, "run", "--port", "0"), closing(Store(home)) as store:
            wait_for((home / "daemon.json").exists)
            with store.writing() as connection:
                phase = Phasing(**plan.table.phase)
                store_estimator(connection, plan.patient, phase, estimator, now())
            see_through(home, {"task": {"name": "latency"}})
            fired_s.clear()
            see_through(home, {"hours": 1})
            with store.reading() as connection:
                seed = connection.scalars(sa.select(planned_blocks.c.seed)).all()[-1]
        done.set()
        timing = re.search(r"From the newest .*", (home / "daemon.log").read_text())
    if not timing:
        return 1
    # The truth is read between samples, on what was played but for the spikes.
    played = np.tile(second @ weights, int((fired_s[-1] - start_s) * sfreq / len(second)) + 2)
    truth, times_s = true_analytic(played, sfreq), start_s + np.arange(len(played)) / sfreq
    aims = [TARGET_DEG[shot.label.partition("@")[2]] for shot in plan.sequence.shots(seed)]
    errors = np.angle(np.interp(fired_s, times_s, truth)) - np.radians(np.array(aims))
    bias, sd = circular_mean_sd(errors)
    print(f"{len(errors)} pulses at {sfreq:g} Hz: bias {bias:.1f}°, circular SD {sd:.1f}°.")
    print(timing[0])
    slow_ms = float(re.findall(r"([\d.]+) ms", timing[0])[1])
    return int(abs(bias) > 15 or sd > 50 or (sfreq >= 1000 and slow_ms >= 3))


if __name__ == "__main__":
    sys.exit(main())
