"""A TMS unit that is set up over its serial port, and fired over that port or by a trigger box."""

from abc import abstractmethod
from typing import Self, TypeVar

from pydantic import model_validator

from monitor.core.clock import Clock
from monitor.core.settings.dose import Dose
from monitor.devices.stimulators.port import Opener, SerialPort
from monitor.devices.stimulators.stimulator import CoilOptions, Stimulator
from monitor.devices.stimulators.ttl import BoxOptions, Lines, TriggerBox


class TmsOptions(CoilOptions):
    trigger: Lines | None = None

    @property
    def ports(self) -> tuple[str, ...]:
        return (self.port, self.trigger.port) if self.trigger else (self.port,)

    @model_validator(mode="after")
    def _has_its_own_box(self) -> Self:
        if self.trigger and "emulator" in self.ports:  # A simulation must open no real port.
            raise ValueError("a simulated bed takes no trigger table")
        if self.trigger and self.trigger.port.casefold() == self.port.casefold():
            raise ValueError("trigger.port must be the trigger box's port, not the stimulator's")
        return self


Own = TypeVar("Own", bound=TmsOptions)


class TmsUnit(Stimulator[Own]):
    """With a trigger box, the unit's own command to fire is never sent.

    Outside a pulse, the box's lines change only after the unit was told to disarm. So an input
    that is set to the wrong edge, or a box that twitches as its port opens, finds it disarmed.
    """

    kinds = ("magnetic",)
    reads_temperature = True

    def __init__(self, options: Own, clock: Clock, opener: Opener = SerialPort) -> None:
        super().__init__(options, clock, opener)
        self._box: TriggerBox | None = None
        if options.trigger:
            lines = BoxOptions(driver="ttl", **options.trigger.model_dump())
            self._box = TriggerBox(lines, clock, opener)

    def open(self) -> str:
        name = super().open()
        try:
            return f"{name}; fired by a {self._box.open()}" if self._box else name
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        super().close()
        if self._box:
            self._box.close()

    def prepare(self, dose: Dose) -> None:
        if self._box:  # A box that is gone is found before the unit is armed.
            self._box.prepare(Dose("magnetic", dose.intensity))
            self._box.ready()
        super().prepare(dose)

    def ready(self) -> bool:
        if self._box:
            self._box.ready()
        return super().ready()

    def fire(self) -> None:
        if self._box is None:
            self._fire_by_command()
            return
        self._prepared()  # A line has no way to refuse.
        self._await_trigger()
        self._box.fire()

    def confirm(self) -> bool:
        if self._box:
            self._box.confirm()  # The line falls first, however long the unit takes to answer.
        return super().confirm()

    def disarm(self) -> None:
        try:
            super().disarm()
        finally:
            if self._box and self._box.is_open:
                self._box.disarm()

    @abstractmethod
    def _fire_by_command(self) -> None: ...

    def _await_trigger(self) -> None:
        """Get ready for a pulse that comes through the trigger input. This sends nothing."""
