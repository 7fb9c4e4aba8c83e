"""Time the real daemon, on Linux: `python -m benchmarks.daemon [BLOCKS [PULSES]]`.

It drives a StimJim emulator on a pty, and reads 64 channels at 5 kHz over LSL. From the second
block on, another process measures the first block over and over, into the same store.
"""

import json
import os
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.history import add_history
from monitor.core.clock import Clock, now
from monitor.devices.amplifiers import lsl
from monitor.recordings.formats.readers import open_recording
from monitor.service.daemon import control
from monitor.simulation.outlet import Outlet

SFREQ, IDLE_S = 5000, 40
LABELS = [f"L{shaft}{number}" for shaft in "ABCDEFGH" for number in range(1, 9)]
COMMAND = [sys.executable, "-m", "monitor"]
SITE = """
[[beds]]
patient = "bench"
timezone = "UTC"
mode = "bench"
schedule = "ieeg-probe"
models = ["seizure-hourly"]
stimulator = {{ driver = "stimjim", port = "{port}" }}
amplifier = {{ stream = "{stream}", unit = "uV" }}
target = {{ name = "RA1-RA2", disc_mm = 4 }}
stimulus = {{ count = {pulses} }}
timing = {{ every_s = {every_s} }}
[beds.limits]
min_interval_s = 3
max_pulses_per_block = 100
max_pulses_per_24h = 10000
max_current_ma = 2
max_charge_uc = 0.2
max_density_uc_cm2 = 30
max_shannon_k = 1.5
max_imbalance_percent = 0
"""
MEASURE_FOR_EVER = """
import os, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from monitor.cli import app
os.nice(10)
command = [*"backfill --again --patient load --schedule ieeg-probe".split(), sys.argv[1]]
while not app(command, standalone_mode=False):  # SIGTERM makes it give 1.
    pass
"""


@contextmanager
def started(*command: str, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    with subprocess.Popen(command, text=True, stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def amplify(stream: str, pulses_s: list[float], done: threading.Event) -> None:
    """Send noise, with an artifact and a response after each pulse."""
    rng, outlet = np.random.default_rng(0), Outlet(stream, LABELS, SFREQ)
    noise = rng.normal(0, 60, (100_003, len(LABELS))).astype(np.float32)
    gains, start_s, sent = rng.normal(0, 1, len(LABELS)), time.monotonic(), 0
    while not done.wait(0.02):
        samples = np.arange(sent, sent := int((time.monotonic() - start_s - 0.02) * SFREQ))
        data = noise[samples % len(noise)]
        for at_s in pulses_s[-1:]:
            since = samples - round((at_s - start_s) * SFREQ)
            wave = 50 * np.sin(since / 50) * np.exp(-abs(since) / 400) * (since > 0)
            data += np.outer(wave + 5000 * (since == 0), gains)
        outlet.push(data, time.monotonic() - start_s - (sent - 1) / SFREQ)


def cpu_s(pid: int) -> float:
    """Give the processor time of a process and its children."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for path in lists for child in path.read_text().split()]
    return sum(map(int, fields[11:13])) / os.sysconf("SC_CLK_TCK") + sum(map(cpu_s, children))


def wait_for(condition: Callable[[], Any], step_s: float = 0.02) -> list[float]:
    """Wait by plain sleeps, and give how late each ended, in ms."""
    late_ms, deadline_s = [], time.monotonic() + 600
    while not condition():
        due_s = time.monotonic() + step_s
        if due_s > deadline_s:
            sys.exit("The daemon stopped giving blocks.")
        time.sleep(step_s)
        late_ms.append(1e3 * (time.monotonic() - due_s))
    return late_ms


def watch_blocks(home: Path, pid: int, pulses_s: list[float], blocks: int, pulses: int) -> bool:
    def query(text: str) -> list[Any]:
        with closing(sqlite3.connect(home / "store.sqlite")) as connection:
            return connection.execute(text).fetchall()

    def await_pulses(count: int) -> list[float]:
        return wait_for(lambda: len(pulses_s) >= count, 0.25)

    def await_measured(count: int) -> None:
        wait_for(lambda: len(query(measured)) >= count)

    measured = "SELECT archive FROM planned_blocks WHERE outcome = 'measured'"
    stored_s, read_s, idle, plain_ms = [], [], [], []
    for block in range(1, blocks + 1):
        if block > 1:
            first = str(home / query(measured)[0][0])
            with started(sys.executable, "-c", MEASURE_FOR_EVER, first, stdout=subprocess.DEVNULL):
                plain_ms += await_pulses(block * pulses)
        await_pulses(block * pulses)
        await_measured(block)
        seen, path = now(), home / query(measured)[-1][0]
        recording = open_recording(path)
        end = (recording.start or seen) + timedelta(seconds=recording.stored_s)
        stored_s.append((seen - end).total_seconds())
        before = time.perf_counter()
        np.fromfile(path.with_suffix(".eeg"), np.float32).sum()
        read_s.append(time.perf_counter() - before)
        before = cpu_s(pid)
        time.sleep(IDLE_S - 10)
        idle.append(100 * (cpu_s(pid) - before) / (IDLE_S - 10))
    due_s, sent_ms = np.array(query("SELECT uptime_s - late_ms / 1e3, late_ms FROM pulses")).T
    offset_s = Clock().uptime() - time.monotonic()
    late_ms = 1e3 * (np.array(pulses_s) + offset_s - due_s[: len(pulses_s)])[pulses:]
    print("| Lateness under load, ms | Count | Median | 99th percentile | Worst | Within 2 ms |")
    for name, each in {
        "Sent": sent_ms[pulses:],
        "At the emulator": late_ms,
        "Plain sleep": plain_ms,
    }.items():
        figures = " | ".join(f"{value:.2f}" for value in np.percentile(each, [50, 99, 100]))
        print(
            f"| {name} | {len(each)} | {figures} | {100 * np.mean(np.less_equal(each, 2)):.1f} % |"
        )
    print(f"Features stored after, s: {np.round(stored_s, 2)}")
    print(f"  times a plain read of the raw file: {np.round(np.divide(stored_s, read_s), 1)}")
    print(f"Between blocks, % of a core: {np.round(idle, 1)}")
    return bool(np.mean(late_ms <= 2) >= 0.99 and np.median(stored_s) <= 2 and max(idle) < 5)


def main(blocks: int = 4, pulses: int = 100) -> int:
    lsl.configure(loopback=True)
    stream, done, pulses_s = f"benchmark-{os.getpid()}", threading.Event(), []
    with (
        tempfile.TemporaryDirectory() as folder,
        started(*COMMAND, "emulate", "stimjim", stdout=subprocess.PIPE) as emulator,
    ):
        home, lines = Path(folder), iter(emulator.stdout or ())
        os.environ["EXCITABILITY_HOME"] = folder
        os.environ.pop("LSLAPICFG", None)
        every_s, port = round(3.01 * pulses) + IDLE_S, next(lines).strip()
        (home / "site.toml").write_text(
            SITE.format(port=port, stream=stream, pulses=pulses, every_s=every_s)
        )
        print(f"An hourly forecast from four weeks of 10-minute blocks, s: {add_history(home):.2f}")

        def listen() -> None:
            for line in lines:
                pulses_s.append(json.loads(line)["at_s"])

        threading.Thread(target=listen, daemon=True).start()
        threading.Thread(target=amplify, args=(stream, pulses_s, done), daemon=True).start()
        with started(*COMMAND, "run", "--port", "0") as daemon:
            wait_for((home / "daemon.json").exists)
            request = {"command": "arm", "patient": "bench", "operator": "benchmark", "steps": []}
            control.ask(home, request | {"hours": 24})
            passed = watch_blocks(home, daemon.pid, pulses_s, blocks, pulses)
        done.set()
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
