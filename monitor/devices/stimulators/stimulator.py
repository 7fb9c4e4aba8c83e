"""What every driver does, in the order of use: open, prepare, ready, fire, confirm, disarm."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, NoReturn, TypeVar

from pydantic import StrictBool, field_validator

from monitor.core.clock import Clock
from monitor.core.settings.dose import Dose
from monitor.core.settings.loading import Settings
from monitor.devices.stimulators.port import DeviceError, Line, Opener, Port, SerialPort


class OnPort(Settings):
    port: str

    @field_validator("port")
    @classmethod
    def _is_local(cls, port: str) -> str:
        if not port or ("://" in port and not re.fullmatch(r"socket://127\.0\.0\.1:\d+", port)):
            raise ValueError(f"must be a serial port, such as /dev/ttyUSB0 or COM3; got {port!r}")
        return port


class Options(OnPort):
    """A bed's `stimulator` table. Each driver adds its own keys."""

    driver: str

    @property
    def ports(self) -> tuple[str, ...]:
        """List every port that the driver opens."""
        return (self.port,)

    @property
    def machine(self) -> str:
        """Name what a percent of output is a percent of. A motor threshold holds for one name."""
        facts = self.model_dump(include={"driver", "model", "waveform", "clockwise"})
        return " ".join(filter(None, facts.values()))


class CoilOptions(Options):
    sham_coil: StrictBool = False

    def coil_steps(self, dose: Dose, *, turned_by_hand: bool) -> list[str]:
        steps = [f"the {'sham' if dose.sham else 'active'} coil is in place"] * self.sham_coil
        if turned_by_hand and dose.polarity:
            steps.append(f"the coil is turned for {dose.direction} current")
        return steps


Own = TypeVar("Own", bound=Options)


class Stimulator(ABC, Generic[Own]):
    """A driver. Any call but `refusal` and `by_hand` may raise `DeviceError`, within a deadline."""

    settings: ClassVar[type[Options]]  # The keys of its table in site.toml.
    kinds: ClassVar[tuple[str, ...]]  # Of the stimuli that it gives.
    caution: ClassVar[str] = ""  # `check` shows it.
    if_silent: ClassVar[str] = "Check its power and cable"
    reads_temperature: ClassVar[bool] = False  # Then `_ready` sets `coil_c`.
    reply_s: ClassVar[float] = 1.0  # The deadline of each reply.

    def __init__(self, options: Own, clock: Clock, opener: Opener = SerialPort) -> None:
        self.options, self._clock, self._opener = options, clock, opener
        self.dose: Dose | None = None  # What it is prepared to give.
        self.coil_c: float | None = None
        self._port: Port | None = None
        self._received = bytearray()

    def refusal(self, dose: Dose) -> str | None:
        """Say why it cannot give exactly this dose. Once it is open, it may know more."""
        if dose.kind not in self.kinds:
            return f"it gives {' or '.join(self.kinds)} stimuli, not {dose.kind} ones"
        if dose.sham and not (isinstance(self.options, CoilOptions) and self.options.sham_coil):
            return "it has no sham; set stimulator.sham_coil = true, or dose.sham_count = 0"
        return self._refusal(dose)

    def by_hand(self, dose: Dose) -> list[str]:
        """List what a person must have seen to, because no command can."""
        return []

    @property
    @abstractmethod
    def intervals_s(self) -> tuple[float, float]:
        """Give the least and the greatest time between pulses that it can work with."""

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def open(self) -> str:
        """Take the port, make the device safe, and say what it is. This fires nothing."""
        self._port = self._opener(self.options.port, self._line())
        try:
            self._discard()
            return self._identify()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        port, self._port, self.dose = self._port, None, None
        if port:
            port.close()

    def prepare(self, dose: Dose) -> None:
        """Set the dose and arm the device."""
        if reason := self.refusal(dose):
            self._fail(f"cannot give this dose: {reason}")
        self.dose = None
        self._prepare(dose)
        self.dose = dose

    def ready(self) -> bool:
        """Read back all that can be. False while it charges; any other surprise is an error."""
        return self._ready(self._prepared())

    def keep_alive(self) -> None:
        """Call this every 0.1 s while it is prepared and no pulse is near."""
        return

    @abstractmethod
    def fire(self) -> None:
        """Send the command for one pulse, and return at once."""

    def confirm(self) -> bool:
        """Wait out the pulse. Tell whether the device itself reported that it was given."""
        return self._confirm(self._prepared())

    def disarm(self) -> None:
        """Make the device safe. The command goes out whatever went wrong before."""
        self.dose = None
        self._discard()
        self._disarm()

    @abstractmethod
    def _line(self) -> Line:
        """Give the settings of the serial line."""

    @abstractmethod
    def _refusal(self, dose: Dose) -> str | None:
        """Say why it cannot give exactly this dose, which is of one of its `kinds`."""

    @abstractmethod
    def _identify(self) -> str:
        """Make sure that the right device answers, disarm it, and give its name."""

    @abstractmethod
    def _prepare(self, dose: Dose) -> None:
        """Set the dose and arm the device."""

    @abstractmethod
    def _ready(self, dose: Dose) -> bool:
        """Read the dose back, and `_fail` if it differs. Give False while the device charges."""

    @abstractmethod
    def _confirm(self, dose: Dose) -> bool:
        """Wait for the end of the pulse. Give True only if the device has reported it."""

    @abstractmethod
    def _disarm(self) -> None:
        """Leave the device unable to fire, and `_fail` if it does not say that it is."""

    def _prepared(self) -> Dose:
        return self.dose or self._fail("is not prepared")

    def _fail(self, what: str) -> NoReturn:
        raise DeviceError(f"The {self.options.driver} on {self.options.port} {what}.")

    def _open_port(self) -> Port:
        return self._port or self._fail("is not open")

    def _write(self, data: bytes) -> None:
        self._open_port().write(data)

    def _listen(self, *, wait: bool = False) -> None:
        self._received += self._open_port().read(wait=wait)

    def _discard(self) -> None:
        self._listen()
        self._received.clear()

    def _expect_silence(self) -> None:
        self._listen()
        if self._received:
            self._fail(f"sent {bytes(self._received[:60])!r} unasked")

    def _await(self, done: Callable[[], object], what: str) -> None:
        deadline_s = self._clock.uptime() + self.reply_s
        while not done():
            overdue = self._clock.uptime() > deadline_s  # Read once more, in case we were stalled.
            self._listen(wait=not overdue)
            if overdue and not done():
                how = "gave an incomplete or damaged reply" if self._received else "gave no reply"
                self._fail(f"{how} to {what}. {self.if_silent}")
            if overdue:
                return

    def _take(self, count: int, what: str) -> bytes:
        self._await(lambda: len(self._received) >= count, what)
        taken = bytes(self._received[:count])
        del self._received[:count]
        return taken
