"""A UDP port that hears one host, and loses nothing while its owner is busy."""

import errno
import socket
import threading
from collections import deque
from contextlib import suppress
from typing import Protocol

from monitor.core.clock import Clock
from monitor.devices.amplifiers.amplifier import EegError

_DRAIN_S = 0.005  # The system's own buffer may hold only a few dozen ms.
_BUFFER_BYTES = 2**22
_MOST_KEPT = 100_000  # 20 s at the highest packet rate. Older ones are dropped, and leave a gap.


class Link(Protocol):
    is_to_itself: bool  # The host is this computer.

    def send(self, data: bytes, port: int) -> None: ...

    def receive(self) -> list[tuple[bytes, float]]:
        """Give at once what has arrived, each with the time by which it had."""

    def close(self) -> None: ...


class UdpLink:
    """It listens only on the interface that leads to the host, and sends only to that host."""

    def __init__(self, host: str, port: int, clock: Clock) -> None:
        self._host, self._clock = host, clock
        self._arrived: deque[tuple[bytes, float]] = deque(maxlen=_MOST_KEPT)
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._failure: OSError | None = None
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                probe.connect((host, port))  # This only looks up the route.
                self.is_to_itself = probe.getsockname()[0] == host
                self._socket.bind((probe.getsockname()[0], port))
        except OSError as error:
            self._socket.close()
            remedy = (
                "Another program listens there; close that first."
                if error.errno == errno.EADDRINUSE
                else "Check amplifier.host and port, and the network cable."
            )
            raise EegError(f"UDP port {port} cannot be opened ({error}). {remedy}") from None
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        self._socket.setblocking(False)
        self._thread = threading.Thread(target=self._keep_draining, name="udp", daemon=True)
        self._thread.start()

    def send(self, data: bytes, port: int) -> None:
        try:
            self._socket.sendto(data, (self._host, port))
        except OSError as error:
            raise EegError(f"{self._host} cannot be reached ({error}). Check the cable.") from None

    def receive(self) -> list[tuple[bytes, float]]:
        with self._lock:
            self._drain()  # The newest samples do not wait for the thread.
            arrived = list(self._arrived)
            self._arrived.clear()
        if self._failure:
            raise EegError(f"The link to {self._host} is lost ({self._failure}). Check the cable.")
        return arrived

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._socket.close()

    def _keep_draining(self) -> None:
        while not self._closing.wait(_DRAIN_S):
            with self._lock:
                self._drain()

    def _drain(self) -> None:
        for _ in range(_MOST_KEPT):
            try:
                data, (sender, _port) = self._socket.recvfrom(65535)
            except BlockingIOError:
                return
            except ConnectionResetError:  # Windows tells here that nobody took what was sent.
                continue
            except OSError as error:
                self._failure = error
                return
            if sender == self._host:
                self._arrived.append((data, self._clock.uptime()))
