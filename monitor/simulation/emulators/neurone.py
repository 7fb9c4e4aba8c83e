"""A Bittium NeurOne's Digital Out: a running measurement, sent as UDP frames on loopback."""

import select
import socket
import struct
import time
from collections.abc import Callable
from typing import ClassVar, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import InputError
from monitor.simulation.emulators.base import check_choice

Triggers = Literal["frames", "channel", "both"]
# Takes the samples' times on the emulator's clock, and gives µV of shape (samples, channels).
Source = Callable[[NDArray[np.float64]], NDArray[np.floating]]

LOOPBACK = "127.0.0.1"
LABELS = ("C3", "FC1", "FC5", "CP1", "CP5", "Cz", "Fz", "Pz")
_FORMAT, _DC_MODE, _TRIGGER_TYPE, _TRIGGER_INPUT = 0x80000018, 0x01, 0x80, 65535
_PORTS = {"A": (1, 0x02), "B": (2, 0x08), "parallel": (3, 0)}  # Frame's type, channel's bit.
_BACKLOG_S = 2.0  # After a longer stall the rest is lost.


def resting(seed: int = 0) -> Source:
    """Give noise on each of LABELS, and on the first a 10 Hz rhythm that waxes and wanes."""
    rng = np.random.default_rng(seed)

    def source(times_s: NDArray[np.float64]) -> NDArray[np.floating]:
        microvolts = rng.normal(0, 5, (len(times_s), len(LABELS)))
        phase = 2 * np.pi * 10 * times_s + np.sin(1.7 * times_s)
        microvolts[:, 0] += (8 + 4 * np.sin(times_s)) * np.cos(phase)
        return microvolts

    return source


class NeurOne:
    """It reads no clock and does no I/O: `tick` and `receive` give the datagrams to send."""

    faults: ClassVar[dict[str, str]] = {
        "silence": "Nothing is sent, and the measurement goes on.",
        "loss": "Every twentieth frame of samples is lost.",
        "restart": "The measurement starts again, once.",
        "end": "The measurement ends.",
    }

    def __init__(
        self,
        source: Source,
        n_channels: int = len(LABELS),
        *,
        sfreq: int = 5000,
        bundles: int = 5,
        nv_per_count: float = 100.0,
        triggers: Triggers = "frames",
        start_frames: bool = True,
        drift_ppm: float = 0.0,
    ) -> None:
        check_choice("triggers", triggers, get_args(Triggers))
        for name, value, least, most in (
            ("sfreq", sfreq, 100, 80_000),
            ("bundles", bundles, 1, 100),
            ("nv_per_count", nv_per_count, 0.1, 1e4),
            ("drift_ppm", drift_ppm, -1e5, 1e5),
        ):
            if not least <= value <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {value!r}.")
        self.nv_per_count = nv_per_count
        self._source, self._n_channels = source, n_channels
        self._sfreq, self._bundles = sfreq, bundles
        self._triggers, self._start_frames = triggers, start_frames
        self._period_s = 1 / (sfreq * (1 + 1e-6 * drift_ppm))
        self._injected: set[str] = set()
        self._began_s: float | None = None
        self._sequence = 0
        self._edges: list[tuple[int, str]] = []

    @property
    def due_s(self) -> float:
        """Give when the next frame's last sample is taken."""
        last = (self._sequence + 1) * self._bundles - 1
        return 0.0 if self._began_s is None else self._began_s + last * self._period_s

    def inject(self, fault: str) -> None:
        check_choice("fault", fault, self.faults)
        self._injected.add(fault)

    def mend(self) -> None:
        self._injected.clear()

    def edge(self, port: str, now_s: float) -> None:
        """Raise trigger input A or B, or give a code to the parallel one."""
        if self._began_s is not None:
            index = round((now_s - self._began_s) / self._period_s)
            self._edges.append((max(index, self._sequence * self._bundles), port))

    def receive(self, datagram: bytes) -> list[bytes]:
        """Answer a join request."""
        is_running = self._began_s is not None and "silence" not in self._injected
        return self._start() if datagram == b"\x80\0\0\0" and is_running else []

    def tick(self, now_s: float) -> list[bytes]:
        frames = []
        if self._began_s is not None and self._injected & {"restart", "end"}:
            final = struct.pack(">B3xQ", 4, self._sequence * self._bundles)
            frames += [final] * self._start_frames
            self._began_s = None
        self._injected.discard("restart")
        if self._began_s is None and "end" not in self._injected:
            self._began_s, self._sequence, self._edges = now_s, 0, []
            frames += self._start()
        if self._began_s is not None and self.due_s <= now_s:
            frame_s = self._bundles * self._period_s
            self._sequence += max(0, int((now_s - self.due_s - _BACKLOG_S) / frame_s))
            frames += self._samples(self._began_s, 1 + int((now_s - self.due_s) / frame_s))
        return [] if "silence" in self._injected else frames

    def _start(self) -> list[bytes]:
        inputs, types = [*range(1, self._n_channels + 1)], [_DC_MODE] * self._n_channels
        if self._triggers != "frames":
            inputs, types = [*inputs, _TRIGGER_INPUT], [*types, _TRIGGER_TYPE]
        head = struct.pack(">BB2xIIIH", 1, 0, self._sfreq, _FORMAT, 0, len(inputs))
        return [head + struct.pack(f">{len(inputs)}H", *inputs) + bytes(types)] * self._start_frames

    def _samples(self, began_s: float, n_frames: int) -> list[bytes]:
        first = self._sequence * self._bundles
        indices = np.arange(first, first + n_frames * self._bundles)
        counts = 1e3 * self._source(began_s + indices * self._period_s) / self.nv_per_count
        counts = np.clip(counts.round(), -(2**23), 2**23 - 1)
        edges = [edge for edge in self._edges if first <= edge[0] <= indices[-1]]
        self._edges = [edge for edge in self._edges if edge[0] > indices[-1]]
        if self._triggers != "frames":
            counts = np.column_stack([counts, np.zeros(len(counts))])
            for index, port in edges:
                counts[index - first, -1] += _PORTS[port][1]
        octets = counts.astype(">i4", order="C").view(np.uint8).reshape(n_frames, -1, 4)[..., 1:]
        frames, shape = [], (counts.shape[1], self._bundles)
        for index, payload in zip(indices[:: self._bundles].tolist(), octets, strict=True):
            head = struct.pack(">B3xIHHQQ", 2, self._sequence, *shape, index, self._us(index))
            self._sequence += 1
            if "loss" not in self._injected or self._sequence % 20:
                frames.append(head + payload.tobytes())
        for index, port in edges if self._triggers != "channel" else ():
            kind = _PORTS[port][0] << 4
            frames.append(struct.pack(">BxH4xQQBB2x", 3, 1, self._us(index), index, kind, 1))
        return frames

    def _us(self, index: int) -> int:
        return index * 1_000_000 // self._sfreq


class Sender:
    """Send an emulator's frames to a port on this computer, and hear its join requests."""

    def __init__(self, emulator: NeurOne, port: int, join_port: int = 0) -> None:
        if not (0 < port < 2**16 and 0 <= join_port < 2**16):
            raise InputError(f"Ports go up to 65535; got {port} and {join_port}.")
        self._emulator, self._target = emulator, (LOOPBACK, port)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind((LOOPBACK, join_port))
        except OSError as error:
            self._socket.close()
            raise InputError(
                f"UDP port {join_port} cannot be opened ({error}). Choose another join_port."
            ) from None
        self.join_port: int = self._socket.getsockname()[1]

    def serve(self, goes_on: Callable[[], bool], now: Callable[[], float] = time.monotonic) -> None:
        while goes_on():
            frames = self._emulator.tick(now())
            try:
                for frame in frames:
                    self._socket.sendto(frame, self._target)
                wait_s = min(max(self._emulator.due_s - now(), 2e-4), 0.1)
                if select.select([self._socket], [], [], wait_s)[0]:
                    for frame in self._emulator.receive(self._socket.recv(64)):
                        self._socket.sendto(frame, self._target)
            except ConnectionError:  # Windows tells here that nobody listens.
                continue

    def close(self) -> None:
        self._socket.close()
