"""A bed's stimulator and amplifier: connecting them, and making them safe."""

import math
from contextlib import suppress

import numpy as np

from monitor.core.clock import Clock
from monitor.core.errors import InputError
from monitor.core.settings.schedule import Channels
from monitor.core.settings.site import Acquisition, NeurOneTable
from monitor.devices.amplifiers.amplifier import Amplifier, EegError
from monitor.devices.amplifiers.lsl import LslAmplifier
from monitor.devices.amplifiers.neurone import NeurOne
from monitor.devices.stimulators.port import DeviceError, Opener, SerialPort
from monitor.probing.feed import Feed
from monitor.recordings.channels import select_channels
from monitor.recordings.recording import Recording, Signal, array_reader
from monitor.service.daemon.site import BedPlan

_FIRST_SAMPLES_S = 3.0
_RETRY_S = 10.0
_UNSAFE = "The stimulator has not confirmed that it is disarmed. If it is on, switch it off. "


def _amplifier(table: Acquisition | NeurOneTable, clock: Clock) -> Amplifier:
    return NeurOne(table, clock) if isinstance(table, NeurOneTable) else LslAmplifier(table, clock)


class Rig:
    def __init__(
        self,
        plan: BedPlan,
        clock: Clock,
        opener: Opener = SerialPort,
        amplifier: Amplifier | None = None,
    ) -> None:
        self._plan, self._clock = plan, clock
        self.stimulator = plan.stimulator(clock, opener)
        self.amplifier = amplifier or _amplifier(plan.table.amplifier, clock)
        self.name, self._tried_s = "none", -math.inf
        self.warning = _UNSAFE if self.stimulator else None

    def open_stimulator(self) -> str:
        """Open it anew, which disarms it and forgets what was done at its panel; say what it is."""
        if (device := self.stimulator) is None:
            return "none"
        device.close()
        self._tried_s = self._clock.uptime()
        try:
            self.name, self.warning = device.open(), None
        except DeviceError as error:
            self.warning = _UNSAFE + str(error)
            raise
        return self.name

    def open_for_dose(self) -> str:
        name, doses = self.open_stimulator(), set(self._plan.sequence.doses)
        for reason in filter(None, map(self.stimulator.refusal, doses) if self.stimulator else ()):
            raise DeviceError(f"The {name} cannot give the dose: {reason}.")
        return name

    def secure(self, *, patiently: bool = False) -> None:
        """Open a stimulator that is not known to be safe; `patiently`, only now and then."""
        if self.warning and not (patiently and self._clock.uptime() - self._tried_s < _RETRY_S):
            with suppress(DeviceError):
                self.open_stimulator()

    def open_feed(self) -> Feed:
        """Connect to the EEG, and wait until it flows."""
        table, layout = self._plan.table, self.amplifier.open()
        where = f"The stream {table.amplifier.stream!r}"
        if table.mode == "patient" and not layout.is_live:
            raise EegError(
                f"{where} is replayed or simulated, so it shows nothing of this patient. With no "
                'person connected, set mode = "bench".'
            )
        kinds = ["other" if label in layout.others else None for label in layout.labels]
        signals = [
            Signal(n, "V", layout.sfreq, k) for n, k in zip(layout.labels, kinds, strict=True)
        ]
        described = Recording(where, "LSL", None, signals, [], [], array_reader(np.empty((0, 0))))
        # Channels that the features leave out are watched all the same.
        channels = Channels(intracranial=self._plan.sequence.schedule.channels.intracranial)
        try:
            brain = select_channels(described, channels).signals
        except InputError as error:
            raise EegError(str(error)) from None
        feed = Feed(self.amplifier, layout, brain, self._clock)
        age_s, patience_s = table.stops.eeg_age_s, _FIRST_SAMPLES_S + table.stops.eeg_age_s
        deadline_s = self._clock.uptime() + patience_s
        while self._clock.uptime() - feed.newest_s > age_s:
            self._clock.sleep(0.05)
            feed.pull(age_s if self._clock.uptime() > deadline_s else math.inf, gapless=False)
        return feed

    def make_safe(self) -> None:
        """Disarm the stimulator and drop the EEG. `warning` tells if it may still be live."""
        try:
            if self.stimulator and self.stimulator.is_open:
                self.stimulator.disarm()
        except DeviceError as error:
            self.warning = _UNSAFE + str(error)
        finally:
            self.amplifier.close()

    def close(self) -> None:
        if self.stimulator:
            self.stimulator.close()
        self.amplifier.close()
