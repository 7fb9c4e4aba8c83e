"""A block of stimuli with its raw EEG, and the clean trials that are cut from it."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.core.detail import Detail
from monitor.core.errors import NotMeasurableError
from monitor.core.measurement import Flag
from monitor.core.numerics.sampling import Window, window_samples
from monitor.core.override import Override
from monitor.core.stretch import Stretch
from monitor.core.text import listing


class Pulse(NamedTuple):
    """One stimulus, or the start of one segment of rest."""

    stretch: int
    sample: int  # Within its stretch.
    time_s: float  # Since the block's first pulse.
    leads_train: bool = False
    polarity: int = 0  # 1 clockwise, -1 anticlockwise, 0 not stated.
    intensity: float | None = None
    sham: bool = False
    target: str = ""  # The phase that it was aimed at.
    blank: bool = False  # A moment at that phase, which got no stimulus.


class Stimulation(NamedTuple):
    """Where a recording's stimuli went and how strong they were. A change starts a new series."""

    site: str
    dose: str
    contacts: tuple[str, ...] = ()  # They carry the current, so they record no EEG.


@dataclass(frozen=True)
class Block:
    """Stimuli given together. No filter or epoch runs from one stretch into another."""

    start: datetime | None  # Of the first pulse, in UTC.
    sfreq: float
    channels: tuple[str, ...]
    stretches: tuple[Stretch, ...]  # Volts, each of shape (channels, samples).
    pulses: tuple[Pulse, ...]
    positions: NDArray[np.float64] | None = None  # Metres, of shape (channels, 3).
    marked_bad: tuple[str, ...] = ()
    epoched: bool = False  # The stretches are stored epochs, so there is no more data around them.
    other_artifacts: tuple[tuple[int, int], ...] = ()  # Stretch and sample; cleaning finds them.
    flags: tuple[Flag, ...] = ()
    left_out: dict[str, str] = field(default_factory=dict)  # Other channels, with the reason.
    notes: tuple[str, ...] = ()
    stimulation: Stimulation | None = None
    read_with: tuple[str, ...] = ()  # Fingerprints of the other files that its pulses run through.
    muscles: "Block | None" = None  # The EMG around the same pulses, at its own rate.
    overrides: Mapping[str, Override] = field(default_factory=dict)  # By `fingerprint`.

    def artifacts(self, stretch: int) -> list[int]:
        """Give the sample of every pulse and other artifact in a stretch, in order."""
        places = [*(pulse[:2] for pulse in self.pulses), *self.other_artifacts]
        return sorted(sample for home, sample in places if home == stretch)

    def fingerprint(self, pulse: int) -> str:
        """Name the data by their ups and downs around a pulse, whatever their unit or time."""
        if self.muscles and not self.channels:
            return self.muscles.fingerprint(pulse)
        stretch, sample = self.pulses[pulse][:2]
        piece = self.stretches[stretch][:, max(0, sample - 64) : sample + 64]
        return hashlib.sha256((piece[:, 1:] > piece[:, :-1]).tobytes()).hexdigest()[:32]


class Muscle(NamedTuple):
    """What is known of a muscle's trials."""

    intensities: NDArray[np.float64]  # Of each; NaN where unknown.
    given: NDArray[np.float64]  # The block's intensities, rising, also those with no trial left.
    response_v: float  # The least that counts as a response.


@dataclass(frozen=True)
class Trials:
    """Clean trials, ready to be measured."""

    data: NDArray[np.float32]  # Volts, of shape (trials, channels, samples).
    sfreq: float
    tmin: float
    room_s: NDArray[np.float64]  # From each trial's pulse to the next artifact.
    run_length: int = 1  # This many successive trials share their background.
    positions: NDArray[np.float64] | None = None  # Of these channels.
    layout: NDArray[np.float64] | None = None  # Of the whole montage, bad channels too.
    apart: NDArray[np.bool_] | None = None  # Of bipolar channels, the pairs with no common contact.
    channels: tuple[str, ...] = ()
    n_summed: int = 1  # Responses in a trial: 2 where polarities are paired.
    bridge_s: Window | None = None  # Here the data are made up.
    at_one_phase: bool = False  # Of the brain's rhythm, by a trigger.
    muscle: Muscle | None = None

    @property
    def times(self) -> NDArray[np.float64]:
        return (np.arange(self.data.shape[2]) - round(-self.tmin * self.sfreq)) / self.sfreq

    def picks(self, names: Sequence[str]) -> list[int]:
        """Give the places of named channels, all of which must be good."""
        known = [name.casefold() for name in self.channels]
        if lacking := [name for name in names if name.casefold() not in known]:
            raise NotMeasurableError(f"there is no good channel {listing(lacking)}")
        return [known.index(name.casefold()) for name in names]

    def places(self) -> dict[str, Detail]:
        """Give the positions as a detail, for maps; nothing if they are unknown."""
        if self.positions is None:
            return {}
        return {"positions": Detail.of(self.positions, "m", channel=self.channels, axis=[*"xyz"])}

    def cut(self, span: Window) -> "Trials":
        """Keep the part of a span that these trials hold."""
        stimulus = round(-self.tmin * self.sfreq)
        first, stop = (max(0, stimulus + sample) for sample in window_samples(span, self.sfreq))
        return replace(self, data=self.data[..., first:stop], tmin=(first - stimulus) / self.sfreq)

    def clear_until(self, end_s: float) -> "Trials":
        """Keep the trials in which no other pulse's artifact comes before `end_s`."""
        clear = self.room_s >= end_s
        if clear.all():
            return self
        return replace(self, data=self.data[clear], room_s=self.room_s[clear])
