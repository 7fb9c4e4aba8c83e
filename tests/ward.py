"""A bed on an injected clock: the real drivers, store and daemon logic, wired to an emulator."""

import copy
import json
import sqlite3
import tempfile
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np

from monitor.core.clock import Clock
from monitor.core.rhythm import laplacian_weights
from monitor.devices.amplifiers.amplifier import Chunk, EegError, Layout
from monitor.devices.stimulators.port import DeviceError
from monitor.probing import PhaseEstimator
from monitor.service.calibration import store_estimator
from monitor.service.daemon.bed import Bed
from monitor.service.daemon.findings import latency_name, new_threshold
from monitor.service.daemon.rig import Rig
from monitor.service.daemon.site import load_site
from monitor.service.daemon.worker import Worker
from monitor.simulation.emulators import EMULATORS
from monitor.simulation.scalp import LiveScalp
from monitor.store.database import FILE_NAME, Store
from monitor.store.profile import Finding, add_finding, findings

START = datetime(2026, 6, 1, 10, tzinfo=UTC)
_COUNTS = {"min_interval_s": 1.0, "max_pulses_per_block": 60, "max_pulses_per_24h": 1000}
_ELECTRICAL = {
    "schedule": "ieeg-probe",
    "target": {"name": "LA1-LA2", "contacts": ["LA1", "LA2"], "disc_mm": 4},
    "stimulus": {"count": 10, "interval_s": 1.01},
    "limits": _COUNTS
    | {
        "max_current_ma": 2,
        "max_charge_uc": 0.2,
        "max_density_uc_cm2": 30,
        "max_shannon_k": 1.5,
        "max_imbalance_percent": 0,
    },
}
_MAGNETIC = {
    "schedule": "tms-probe",
    "attended": True,
    "target": {"name": "vertex"},
    "stimulus": {"count": 10, "interval_s": 1.1},
    "dose": {"output_percent": [48, 50], "polarities": [], "sham_count": 0},
    "limits": _COUNTS | {"max_output_percent": 50, "max_coil_c": 38},
}
BEDS = {
    "magstim": _MAGNETIC | {"stimulator": {"model": "200"}},
    "magventure": _MAGNETIC | {"stimulator": {"clockwise": "normal"}},
    "pulsepal": _ELECTRICAL | {"stimulator": {"ma_per_volt": 1}},
    "stimjim": _ELECTRICAL | {"stimulator": {}},
    "ttl": _ELECTRICAL | {"stimulator": {"box": "triggerbox"}},
    "lamp": {
        "schedule": "photic-6hz",
        "attended": True,
        "target": {"name": "both eyes"},
        "stimulator": {"driver": "ttl", "box": "biosemi"},
        "amplifier": {"trigger_channel": "TRIG"},
        "dose": {"setting": "1 J at 30 cm"},
        "limits": _COUNTS | {"min_interval_s": 0.15, "max_train_s": 5, "min_pause_s": 7},
    },
}


def merged(table, changes):
    """Change nested tables. None removes a key."""
    table = copy.deepcopy(table)
    for key, value in changes.items():
        if value is None:
            table.pop(key, None)
        else:
            table[key] = merged(table.get(key, {}), value) if isinstance(value, dict) else value
    return table


def bed_table(kind, **changes):
    common = {
        "patient": "P-1",
        "timezone": "Europe/Berlin",
        "mode": "bench",
        "stimulator": {"driver": kind, "port": "COM3"},
        "amplifier": {"stream": "eeg", "unit": "uV"},
        "timing": {"every_s": 60},
    }
    return merged(merged(common, BEDS[kind]), changes)


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def write_site(home, *beds, **top):
    home.mkdir(mode=0o700, exist_ok=True)
    lines = [f"{key} = {_toml(value)}" for key, value in (top | {"beds": list(beds)}).items()]
    (home / "site.toml").write_text("\n".join(lines))
    return home


class FakeClock(Clock):
    """`true_s` is the time that has really passed. `meddle` is called whenever anybody waits."""

    def __init__(self, start=START):
        self.start, self.true_s, self.error_s = start, 0.0, 0.0
        self.boot, self.boot_s = "first", -1000.0
        self.meddle = lambda: None

    def now(self):
        return self.start + timedelta(seconds=self.true_s + self.error_s)

    def uptime(self):
        return self.true_s - self.boot_s

    def sleep(self, seconds):
        self.true_s += max(seconds, 0) + 1e-5
        self.meddle()

    def sleep_until(self, uptime_s):
        self.sleep(uptime_s - self.uptime())


class Wire:
    """A port that leads straight to an emulator."""

    def __init__(self, emulator, clock):
        self._emulator, self._clock, self._arrived = emulator, clock, b""
        self._check()
        emulator.tick(clock.true_s)

    def write(self, data):
        self._clock.meddle()
        self._check()
        self._arrived += self._emulator.receive(data, self._clock.true_s)
        self._clock.true_s += 5e-4
        self._arrived += self._emulator.tick(self._clock.true_s)
        self._clock.meddle()

    def read(self, *, wait):
        self._check()
        if wait and not self._arrived:
            self._clock.sleep(0.02)
        data, self._arrived = self._arrived + self._emulator.tick(self._clock.true_s), b""
        return data

    def close(self):
        pass

    def _check(self):
        if self._emulator.unplugged:
            raise DeviceError("The port is lost.")


class FakeAmplifier:
    """Noise, in which each pulse leaves an artifact and a response. `trouble` names a fault."""

    sfreq, response_uv, artifact_uv = 250.0, 80, 3000
    labels = ("LA1", "LA2", "LA3", "LA4", "LA5", "LA6")
    _NOISE = np.random.default_rng(0).normal(0, 15, (10_007, len(labels)))
    _GAINS = np.array([1, -1, 0.8, -0.6, 0.9, -0.3])

    def __init__(self, clock):
        self._clock, self._count = clock, 0
        self.pulses_s, self.trouble, self.is_live = [], None, False
        self.spoil, self.latency_s = None, 0

    def open(self):
        self._count = int((self._clock.true_s - self.latency_s) * self.sfreq)
        self.pull()
        return Layout(self.labels, self.sfreq, is_live=self.is_live)

    def pull(self):
        if self.trouble == "lost":
            raise EegError("The stream is lost.")
        stop = max(self._count, int((self._clock.true_s - self.latency_s) * self.sfreq))
        samples, self._count = np.arange(max(self._count, stop - 1000), stop), stop
        if self.trouble == "silent":
            samples = samples[:0]
        times_s, data, triggers_s = samples / self.sfreq, self._NOISE[samples % 10_007], []
        for at_s in self.pulses_s[-8:] if len(samples) and self.trouble != "unseen" else ():
            if times_s[0] - at_s < 0.4:
                since = samples - (int(at_s * self.sfreq) + 2)
                wave = (
                    self.response_uv * np.sin(since / 2.5) * np.exp(-abs(since) / 20) * (since > 0)
                )
                wave *= self.trouble != "no response"
                data += np.outer(wave + self.artifact_uv * (since == 0), self._GAINS)
                triggers_s += list(times_s[since == 0] - self._clock.boot_s)
        if self.trouble == "discharges":
            data[:, 3] += 300 * np.sin(2 * np.pi * 5 * times_s)
        if self.trouble in ("flat", "nan"):
            data[:] = 7 if self.trouble == "flat" else np.nan
        if self.spoil and len(samples):
            data, times_s = self.spoil(data, times_s)
        late_s = {"late": 3, "future": -3}.get(self.trouble, 0)
        return Chunk(data.astype(np.float32), times_s - self._clock.boot_s - late_s, triggers_s)

    def close(self):
        pass


class ScalpAmplifier:
    """The virtual TMS patient, whose stamps are `lag_s` late. `trouble` names a fault."""

    labels, sfreq = LiveScalp.labels[:-1], LiveScalp.sfreq

    def __init__(self, clock):
        self._clock, self.patient = clock, LiveScalp(0, 0)
        self.trouble, self.spoil, self.latency_s, self.lag_s = None, None, 0, 0

    def open(self):
        self.pull()
        return Layout(self.labels, self.sfreq, is_live=False)

    def pull(self):
        if self.trouble == "lost":
            raise EegError("The stream is lost.")
        data, last_s = self.patient.record(self._clock.true_s - self.latency_s)
        data = data[-8000 : 0 if self.trouble == "silent" else None]
        times_s = last_s - np.arange(len(data))[::-1] / self.sfreq
        data, triggers_s = data[:, :-1], times_s[data[:, -1] > 0][:1] - self._clock.boot_s
        if self.trouble in ("flat", "nan"):
            data[:] = 7 if self.trouble == "flat" else np.nan
        if self.spoil and len(data):
            data, times_s = self.spoil(data, times_s)
        late_s = 3 * (self.trouble == "late") - self.lag_s
        return Chunk(data.astype(np.float32), times_s - self._clock.boot_s - late_s, [*triggers_s])

    def close(self):
        pass


@cache
def scalp_estimator():
    patient = LiveScalp(0, 0)
    rest = np.concatenate([patient.record(end_s)[0] for end_s in (20, 40, 60)])
    weights = laplacian_weights(patient.labels, "C3", ["FC1", "FC5", "CP1", "CP5"])
    return PhaseEstimator.calibrate(1e-6 * rest @ weights, patient.sfreq)


@cache
def _empty_store():
    """Migrating a new store takes longer than many a test."""
    with tempfile.TemporaryDirectory() as folder:
        return Store(Path(folder)).path.read_bytes()


class Ward:
    def __init__(
        self, home, kind, *, start=START, emulated=None, site=None, scalp=False, **changes
    ):
        self.site = load_site(write_site(home, bed_table(kind, **changes), **site or {}))
        (self.plan,) = self.site.beds
        if not (home / FILE_NAME).exists():
            (home / FILE_NAME).write_bytes(_empty_store())
        self.clock, self.store = FakeClock(start), Store(home, prompt=True)
        self.amplifier, self.outputs, self.emulator = FakeAmplifier(self.clock), [], None
        if scalp:
            self.amplifier = ScalpAmplifier(self.clock)
        if kind == "lamp":
            self.amplifier.response_uv, self.amplifier.artifact_uv = 20, 0
        if self.plan.options:
            options = self.plan.options.model_dump(include={"model", "box"}) | (emulated or {})
            self.emulator = EMULATORS[self.plan.options.driver](self.on_pulse, **options)
        self.restart()

    def on_pulse(self, output):
        self.outputs.append(output)
        if isinstance(self.amplifier, ScalpAmplifier):
            self.amplifier.patient.stimulate(
                output.at_s, max(output.intensity, 20)
            )  # A box has none.
        else:
            self.amplifier.pulses_s.append(output.at_s)

    def restart(self):
        """Start a new daemon. The old one, if any, gets no chance to tidy up."""
        self.rig = Rig(self.plan, self.clock, self._open, self.amplifier)
        self.rig.secure()
        self.worker = Worker(self.site, self.store, self.clock)
        self.bed = Bed(self.site, self.plan, self.store, self.clock, self.rig, lambda: None)
        self.bed.start()

    def _open(self, address, line):
        return Wire(self.emulator, self.clock)

    def first_steps(self):
        device = self.rig.stimulator
        return device.by_hand(self.plan.sequence.doses[0]) if device else []

    def ask(self, steps, hours=1, task=None):
        answer = self.bed.arm("Kim", hours, steps, task)
        self.bed.attend()
        return answer.result(0)

    def arm(self, hours=1, task=None):
        """Arm, and agree to any question; the first block is left to `run`."""
        answer = self.ask(self.first_steps(), hours, task)
        return answer if "patient" in answer else self.ask(answer["question"], hours, task)

    def do(self, name, **options):
        """See a task through, and give its progress."""
        self.arm(task={"name": name} | options)
        self.run(0.1)
        return self.bed.status()["task"]

    def add(self, finding):
        with self.store.writing() as connection:
            add_finding(connection, self.plan.patient, finding)

    def found(self, kind):
        with self.store.reading() as connection:
            return findings(connection, self.plan.patient, kind)

    def set_threshold(self, percent):
        self.add(new_threshold(self.plan, self.clock.now(), percent))

    def calibrate(self, delay_s=None):
        """Store what aiming at a phase needs; without `delay_s`, that is left to `latency`."""
        now, phase = self.clock.now(), self.plan.sequence.schedule.phase
        with self.store.writing() as connection:
            store_estimator(connection, self.plan.patient, phase, scalp_estimator(), now)
        if delay_s is not None:
            data = {"delay_s": delay_s, "sfreq": self.amplifier.sfreq}
            self.add(Finding("latency", latency_name(self.plan), now, data))

    def run(self, seconds, step_s=0.2):
        end_s = self.clock.true_s + seconds
        while self.clock.true_s < end_s:
            self.bed.step()
            self.clock.sleep(step_s)
        if isinstance(self.emulator, EMULATORS["ttl"]):  # Its lines fall with nobody asking.
            self.emulator.tick(self.clock.true_s)

    def when(self, condition, action):
        """Do something once, at the first moment at which a condition holds."""

        def meddle():
            if condition():
                self.clock.meddle = lambda: None
                action()

        self.clock.meddle = meddle

    def after_pulses(self, count, action, delay_s=0.3):
        self.when(
            lambda: (
                len(self.outputs) >= count
                and self.clock.true_s >= self.outputs[count - 1].at_s + delay_s
            ),
            action,
        )

    def rows(self, table):
        with closing(sqlite3.connect(self.store.path)) as connection:
            connection.row_factory = sqlite3.Row
            return [dict(row) for row in connection.execute(f"SELECT * FROM {table} ORDER BY id")]

    def column(self, table, name):
        return [row[name] for row in self.rows(table)]

    def causes(self, kind="probing.disarmed"):
        return [json.loads(r["data"])["cause"] for r in self.rows("alerts") if r["type"] == kind]
