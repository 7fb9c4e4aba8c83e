"""A serial port with one owner, on which every call has a deadline."""

import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, Protocol

import serial

from monitor.core.errors import Cause, Stop

_POLL_S = 0.02
_WRITE_S = 0.3  # A Pulse Pal halts if a command stalls for 0.5 s.


class DeviceError(Stop):
    """A stimulator is absent, silent, or not in the state that it was put in."""

    def __init__(self, reason: str) -> None:
        super().__init__(Cause.DEVICE, reason)


class Line(NamedTuple):
    baud: int
    dtr: bool = False  # A microcontroller's own USB port may stay silent without it.


class Port(Protocol):
    def write(self, data: bytes) -> None: ...

    def read(self, *, wait: bool) -> bytes:
        """Give what has arrived; with `wait`, wait briefly if nothing has."""

    def close(self) -> None: ...


Opener = Callable[[str, Line], Port]


class SerialPort:
    def __init__(self, address: str, line: Line) -> None:
        self._address, self._is_socket = address, address.startswith("socket://")
        try:
            self._serial = serial.serial_for_url(
                address, line.baud, timeout=_POLL_S, write_timeout=_WRITE_S, do_not_open=True
            )
            # Some cables lead RTS to a trigger input, and pyserial would raise it on opening.
            self._serial.rts, self._serial.dtr, self._serial.exclusive = False, line.dtr, True
            self._serial.open()
        except Exception as error:
            remedy = {
                errno.EAGAIN: "Another program owns it; close that first.",
                errno.EBUSY: "Another program owns it; close that first.",
                errno.EACCES: "Give this user access to it; on Linux, through the dialout group.",
            }.get(
                getattr(error, "errno", 0),
                "Check the cable, stimulator.port, and that nothing else has it open.",
            )
            raise DeviceError(f"{address} cannot be opened ({error}). {remedy}") from None

    def write(self, data: bytes) -> None:
        with self._guard():
            self._serial.write(data)

    def read(self, *, wait: bool) -> bytes:
        with self._guard():
            data = self._serial.read(1) if wait else b""
            while len(data) < 4096 and (count := self._serial.in_waiting):
                data += self._drain() if self._is_socket else self._serial.read(count)
            return data

    def _drain(self) -> bytes:
        """A socket tells only whether anything waits, and reading by the byte is slow."""
        self._serial.timeout = 0
        try:
            return self._serial.read(4096)
        finally:
            self._serial.timeout = _POLL_S

    def close(self) -> None:
        with suppress(DeviceError), self._guard():
            self._serial.close()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DeviceError(f"{self._address} is lost ({error}). Check the cable.") from None
