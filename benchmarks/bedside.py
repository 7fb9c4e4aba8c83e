"""What surrounds a daemon on an injected clock: time, a stimulator, EEG, a disk and a consumer."""

import resource
import shutil
from array import array
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from standardwebhooks import Webhook

from benchmarks.consumers import Consumer
from monitor.core.clock import Clock
from monitor.devices.amplifiers.amplifier import Chunk, EegError, Layout
from monitor.simulation.emulators import EMULATORS
from monitor.simulation.emulators.base import Output
from monitor.simulation.patient import VirtualPatient


class InjectedClock(Clock):
    """Waiting takes no real time."""

    def __init__(self, start: datetime) -> None:
        self.start, self.passed_s = start, 0.0
        self.reboot()

    def reboot(self) -> None:
        self.boot, self.booted_s = f"boot at {self.passed_s}", self.passed_s - 60

    def now(self) -> datetime:
        return self.start + timedelta(seconds=self.passed_s)

    def uptime(self) -> float:
        return self.passed_s - self.booted_s

    def sleep(self, seconds: float) -> None:
        self.passed_s += max(seconds, 0) + 1e-5

    def sleep_until(self, uptime_s: float) -> None:
        self.sleep(uptime_s - self.uptime())


class Wire:
    """A port that leads straight to a StimJim's emulator. `pulses_s` is the emulator's witness."""

    def __init__(self, clock: InjectedClock, after_pulse: Callable[[], None]) -> None:
        self._clock, self._after_pulse, self._arrived = clock, after_pulse, b""
        self._emulator, self.pulses_s = EMULATORS["stimjim"](self._witness), array("d")

    def open(self, *_: Any) -> "Wire":
        self._emulator.tick(self._clock.passed_s)
        self._arrived = b""
        return self

    def write(self, data: bytes) -> None:
        before = len(self.pulses_s)
        self._arrived += self._emulator.receive(data, self._clock.passed_s)
        self._clock.sleep(5e-4)
        self._arrived += self._emulator.tick(self._clock.passed_s)
        if len(self.pulses_s) > before:
            self._after_pulse()  # Before the driver has heard of it, which is the worst moment.

    def read(self, *, wait: bool) -> bytes:
        if wait and not self._arrived:
            self._clock.sleep(0.02)
        data, self._arrived = self._arrived + self._emulator.tick(self._clock.passed_s), b""
        return data

    def close(self) -> None:
        """The emulator outlives each daemon."""

    def _witness(self, output: Output) -> None:
        self.pulses_s.append(output.at_s)


class Eeg:
    """Noise, in which each pulse leaves an artifact, and a response that follows excitability.

    The virtual patient's own cortex would cost more time than the daemon does.
    """

    _SFREQ, _PACKET, _BUFFER = 250.0, 100, 400  # The last two in samples.
    _GAINS = np.array([1, -1, 0.8, -0.6])

    def __init__(self, clock: InjectedClock, wire: Wire, life: VirtualPatient) -> None:
        self._clock, self._wire, self._life, self._count = clock, wire, life, 0
        self._noise = np.random.default_rng(0).normal(0, 15, (100_003, len(self._GAINS)))
        self._nothing = Chunk(np.empty((0, len(self._GAINS)), np.float32), np.empty(0), [])
        self._is_lost = False

    @contextmanager
    def lost(self) -> Iterator[None]:
        self._is_lost = True
        yield
        self._is_lost = False

    def open(self) -> Layout:
        self.pull()
        return Layout(("LA3", "LA4", "LA5", "LA6"), self._SFREQ, is_live=False)

    def pull(self) -> Chunk:
        if self._is_lost:
            raise EegError("The stream is lost.")
        stop = int(self._clock.passed_s * self._SFREQ)
        if stop - self._count < self._PACKET:
            return self._nothing
        samples, self._count = np.arange(max(self._count, stop - self._BUFFER), stop), stop
        data = self._noise[samples % len(self._noise)]
        for at_s in self._wire.pulses_s[-1:]:
            since = samples - int(at_s * self._SFREQ) - 2
            if since[0] < self._SFREQ / 2:
                size_uv = 60 * np.exp(0.3 * self._life.excitability(self._clock.now()))
                wave = size_uv * np.sin(since / 2.5) * np.exp(-abs(since) / 20) * (since > 0)
                data += np.outer(wave + 3000 * (since == 0), self._GAINS)
        return Chunk(data.astype(np.float32), samples / self._SFREQ - self._clock.booted_s, [])

    def close(self) -> None:
        """It holds nothing."""


class Listener(Consumer):
    """Keeps only the ids. The usual verifier would refuse the injected clock's time stamps."""

    def __init__(self) -> None:
        self.heard: list[str] = []
        super().__init__()

    @contextmanager
    def dead(self) -> Iterator[None]:
        self.stop()
        yield
        self.start()

    def _answer(self, handler: BaseHTTPRequestHandler) -> None:
        headers = handler.headers
        body = handler.rfile.read(int(headers["content-length"])).decode()
        time = datetime.fromtimestamp(int(headers["webhook-timestamp"]), UTC)
        signature = Webhook(self.secret).sign(headers["webhook-id"], time, body)
        if is_signed := signature == headers["webhook-signature"]:
            self.heard.append(headers["webhook-id"])
        handler.send_response(204 if is_signed else 401)
        handler.end_headers()


def low_disk(home: Path) -> AbstractContextManager[object]:
    """The disk seems to have less room than `min_free_mb`."""
    usage = shutil.disk_usage(home)._replace(free=10_000_000)
    return patch.object(shutil, "disk_usage", lambda path: usage)


@contextmanager
def full_disk() -> Iterator[None]:
    """The system refuses each of this process's writes to a file, SQLite's included."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
