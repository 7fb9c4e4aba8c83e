"""Put an emulator behind a port that any serial client can open."""

import os
import select
import socket as sockets
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Self

from monitor.simulation.emulators.base import Emulator, check_choice

_LONGEST_WAIT_S = 0.5  # The emulator's clock need not run at the speed of the wall's.
_CHUNK = 4096


class _Pty:
    address: str
    _ours: int
    _theirs: int

    def __init__(self) -> None:
        if sys.platform == "win32":
            raise NotImplementedError("Windows has no pseudo-terminals")
        import tty

        # The client's end stays open here too, or ours would signal a hang-up between clients.
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        self.address = os.ttyname(self._theirs)

    def descriptors(self) -> list[int]:
        return [self._ours]

    def read(self) -> bytes:
        try:
            return os.read(self._ours, _CHUNK)
        except BlockingIOError:
            return b""

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # As on a wire, what nobody takes is lost.
            os.write(self._ours, data)

    def close(self) -> None:
        os.close(self._ours)
        os.close(self._theirs)


class _Socket:
    def __init__(self, number: int) -> None:
        self._listener = sockets.create_server(("127.0.0.1", number))
        self._listener.setblocking(False)
        self._client: sockets.socket | None = None
        self.number: int = self._listener.getsockname()[1]
        self.address = f"socket://127.0.0.1:{self.number}"

    def descriptors(self) -> list[int]:
        return [end.fileno() for end in (self._listener, self._client) if end]

    def read(self) -> bytes:
        # The client comes first, so that one who has just left does not keep the next out.
        if self._client:
            try:
                if data := self._client.recv(_CHUNK):
                    return data
                self._hang_up()
            except BlockingIOError:
                pass
            except OSError:
                self._hang_up()
        with suppress(BlockingIOError, ConnectionError):
            newcomer, _ = self._listener.accept()
            if self._client:
                newcomer.close()
            else:
                self._client = newcomer
                newcomer.setblocking(False)
                newcomer.setsockopt(sockets.IPPROTO_TCP, sockets.TCP_NODELAY, 1)
        return b""

    def write(self, data: bytes) -> None:
        if self._client:
            with suppress(OSError):  # A full buffer loses data; the next read notices a hang-up.
                self._client.send(data)

    def close(self) -> None:
        self._hang_up()
        self._listener.close()

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
            self._client = None


class Server:
    """Serve an emulator from a thread, for as long as the `with` block lasts.

    `on_pulse` is called in that thread. If it raises, the port closes, and the exception is
    raised again on leaving the block.

    Attributes
    ----------
    address : str
        A pseudo-terminal's path or a pyserial URL. After an unplug is mended, a socket has its
        old address, but a pseudo-terminal may have a new one.
    """

    address: str

    def __init__(
        self, emulator: Emulator, *, socket: bool = False, now: Callable[[], float] = time.monotonic
    ) -> None:
        self._emulator, self._now = emulator, now
        self._use_socket = socket or not hasattr(os, "openpty")
        self._socket_number = 0
        self._port: _Pty | _Socket | None = None
        self._requests: deque[tuple[Callable[[], None], threading.Event]] = deque()
        self._thread = threading.Thread(target=self._serve, name="emulator", daemon=True)
        self._stopping = False
        self._failure: BaseException | None = None

    def __enter__(self) -> Self:
        self._plug_in()
        self._bell, self._ear = sockets.socketpair()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._bell.send(b"!")
        self._thread.join()
        self._bell.close()
        self._ear.close()
        if self._failure:
            raise self._failure

    @property
    def serving(self) -> bool:
        return self._thread.is_alive()

    def inject(self, fault: str) -> None:
        """Start a fault. From `on_pulse`, it starts once that pulse's reply has been sent."""
        check_choice("fault", fault, self._emulator.faults)
        self._request(partial(self._emulator.inject, fault))

    def mend(self) -> None:
        self._request(self._emulator.mend)

    def edge(self, trigger_input: int = 1) -> None:
        """Raise a trigger input, as a cable from another emulator would."""
        self._request(lambda: self._send(self._emulator.edge(trigger_input, self._now())))

    def _request(self, action: Callable[[], None]) -> None:
        """Have the serving thread act, since it alone touches the emulator and the port."""
        if not self.serving:
            action()
            return
        done = threading.Event()
        self._requests.append((action, done))
        if threading.current_thread() is not self._thread:
            self._bell.send(b"!")
            while self.serving and not done.wait(_LONGEST_WAIT_S):
                pass

    def _plug_in(self) -> None:
        if self._use_socket:
            self._port = _Socket(self._socket_number)
            self._socket_number = self._port.number
        else:
            self._port = _Pty()
        self.address = self._port.address

    def _unplug(self) -> None:
        if self._port:
            self._port.close()
            self._port = None

    def _serve(self) -> None:
        try:
            while not self._stopping:
                self._wait()
                self._exchange()
                while self._requests:
                    action, done = self._requests.popleft()
                    action()
                    self._send(self._emulator.tick(self._now()))
                    done.set()
            self._exchange()  # A client's last words are often the ones that disarm.
        except BaseException as failure:
            self._failure = failure
        finally:
            self._unplug()

    def _wait(self) -> None:
        due_s = self._emulator.due_s
        wait_s = _LONGEST_WAIT_S if due_s is None else min(due_s - self._now(), _LONGEST_WAIT_S)
        watched = [self._ear.fileno(), *(self._port.descriptors() if self._port else ())]
        if self._ear.fileno() in select.select(watched, [], [], max(wait_s, 0))[0]:
            self._ear.recv(_CHUNK)

    def _exchange(self) -> None:
        data = self._port.read() if self._port else b""
        self._send(self._emulator.receive(data, self._now()))

    def _send(self, data: bytes) -> None:
        if self._emulator.unplugged:
            self._unplug()
        elif not self._port:
            self._plug_in()
        if self._port and data:
            self._port.write(data)
