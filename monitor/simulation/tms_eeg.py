"""A TMS-EEG recording with a known response and the usual artifacts, over any background."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.core import scalp
from monitor.core.standard_cap import montage_1005

CAP_32 = tuple(
    "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 "  # noqa: SIM905
    "PO3 PO4 O1 Oz O2".split()
)
SFREQ = 1000.0
_BEFORE_S, _AFTER_S = 1.5, 2.5
# Under which electrode each wave arises, its latency and width in seconds, and its peak in µV.
_WAVES = (
    ("C3", 0.028, 0.006, 16.0),
    ("FC2", 0.046, 0.006, -12.0),
    ("CP1", 0.063, 0.008, 14.0),
    ("FC1", 0.105, 0.018, -24.0),
    ("Cz", 0.190, 0.030, 20.0),
    ("CP5", 0.290, 0.030, -10.0),
)
_LATE_WAVE = ("FC5", 0.45, 0.06)


@dataclass(frozen=True)
class Simulated:
    raw: Any  # An mne.io.Raw, with a "tms" marker at each pulse.
    response: NDArray[np.float64]  # Volts, of shape (channels, samples from the pulse).


class Head:
    """Maps over some 10-05 electrodes."""

    def __init__(self, channels: tuple[str, ...]) -> None:
        self._known = montage_1005().get_positions()["ch_pos"]
        self._cap = np.array(list(self._known.values()))
        self.channels = channels
        self._places = scalp.directions(np.array([self._known[n] for n in channels]), self._cap)

    def _under(self, name: str) -> NDArray[np.float64]:
        return scalp.directions(self._known[name][None], self._cap)[0]

    def dipole(self, place: NDArray | str, tilt: NDArray | float = 0.0) -> NDArray[np.float64]:
        """Give the smooth map of a source in the cortex, with 1 as its largest value."""
        outward = self._under(place) if isinstance(place, str) else place
        apart = self._places - 0.25 * outward  # Deeper than the cortex, for the skull's blurring.
        field = apart @ (outward + tilt) / np.linalg.norm(apart, axis=1) ** 3
        field -= field.mean()
        return field / np.abs(field).max()

    def patch(self, name: str, width: float) -> NDArray[np.float64]:
        """Give the map of something on the scalp itself. `width` is in head radii."""
        field = np.exp(-np.sum((self._places - self._under(name)) ** 2, axis=1) / (2 * width**2))
        return field / field.max()


def background(head: Head, seconds: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Give made-up rest EEG in volts: many sources of 1/f noise, some with an alpha rhythm."""
    count = round(seconds * SFREQ)
    freqs = np.fft.rfftfreq(count, 1 / SFREQ)
    places = rng.normal(size=(40, 3))
    places[:, 2] = np.abs(places[:, 2])
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    maps = np.array([head.dipole(place, rng.normal(0, 0.5, 3)) for place in places]).T
    alpha = rng.uniform(0, 0.8, (len(places), 1)) * np.exp(-((freqs - 10) ** 2) / 2)
    spectra = (1 / (2 + freqs) + alpha**2) * np.exp(2j * np.pi * rng.random(alpha.shape))
    data = maps @ np.fft.irfft(spectra, count)
    return data * (10e-6 / data.std())


def simulate_tms(
    seed: int = 0,
    *,
    channels: tuple[str, ...] = CAP_32,
    rest: NDArray[np.float64] | None = None,
    n_pulses: int = 100,
    gain: float = 1.0,
    late_uv: float = 0.0,
    artifacts: bool = True,
    start: datetime = datetime(2025, 1, 6, 10, tzinfo=UTC),
) -> Simulated:
    """Stimulate over C3. `rest` is EEG at `SFREQ`, from which each trial takes a random piece.

    `gain` scales the response, and `late_uv` adds a wave at 450 ms.
    """
    import mne

    head, rng = Head(channels), np.random.default_rng(seed)
    rest = background(head, 120, rng) if rest is None else rest
    times = np.arange(-round(_BEFORE_S * SFREQ), round(_AFTER_S * SFREQ)) / SFREQ
    waves = [(*wave[:3], gain * wave[3]) for wave in _WAVES] + [(*_LATE_WAVE, late_uv)]
    maps = np.array([1e-6 * size * head.dipole(name) for name, *_, size in waves]).T
    courses = np.array([np.exp(-0.5 * ((times - at) / width) ** 2) for _, at, width, _ in waves])
    spoiler, trials = _Artifacts(head, times, np.random.default_rng([seed, 1])), []
    for first in rng.integers(rest.shape[1] - len(times), size=n_pulses):
        own = rest[:, first : first + len(times)]
        own = own - np.linspace(own[:, 0], own[:, -1], len(times)).T  # The pieces must join.
        own = own + (maps * rng.normal(1, 0.2, len(waves))) @ courses
        own += 1e-6 * rng.standard_normal(own.shape)
        trials.append((own + spoiler.trial() if artifacts else own).astype(np.float32))
    raw = mne.io.RawArray(
        np.hstack(trials), mne.create_info(list(channels), SFREQ, "eeg"), verbose="error"
    )
    raw.set_meas_date(start)
    onsets = _BEFORE_S + (_BEFORE_S + _AFTER_S) * np.arange(n_pulses)
    raw.set_annotations(mne.Annotations(onsets, 0, "tms"))
    return Simulated(raw, (maps @ courses)[:, times >= 0])


class _Artifacts:
    def __init__(self, head: Head, times: NDArray[np.float64], rng: np.random.Generator) -> None:
        self._times, self._rng, after = times, rng, np.maximum(times, 0)
        count, near = len(head.channels), head.patch("C3", 0.5)
        ringing = (times >= 0) * np.exp(-after / 0.0012) * np.cos(2 * np.pi * 400 * after)
        twitch = after / 0.004 * np.exp(1 - after / 0.004) * np.sin(2 * np.pi * after / 0.014)
        tail = np.exp(-after / 0.02) - np.exp(-after / 0.004)
        locked = [
            (2e-2 * near * rng.normal(1, 0.5, count), ringing),
            (2e-3 * (head.patch("T7", 0.3) - head.patch("FC5", 0.2)), twitch),
            (4e-4 * (head.patch("FT7", 0.3) - 0.5 * head.patch("C5", 0.2)), tail),
        ]
        # Each electrode near the coil is charged, and discharges at its own pace.
        for channel in np.argsort(-near)[:5]:
            decay = (times >= 0) * np.exp(-after / rng.uniform(0.01, 0.08))
            size = rng.choice([-1, 1]) * rng.uniform(5e-5, 6e-4)
            locked.append((size * np.eye(count)[channel], decay))
        self._maps, self._courses = (np.array(each) for each in zip(*locked, strict=True))
        self._eyes = 1.5e-4 * (head.patch("Fpz", 0.45) + 0.05)
        self._jaw, self._hum = head.patch("T8", 0.2), 3e-6 * rng.normal(1, 0.5, count)

    def trial(self) -> NDArray[np.float64]:
        rng, times = self._rng, self._times
        data = (self._maps.T * rng.normal(1, 0.15, len(self._courses))) @ self._courses
        startled, idle = rng.normal(0.15, 0.02), rng.uniform(times[0] + 0.3, times[-1] - 0.3)
        for at_s, chance in ((startled, 0.3), (idle, 0.5)):
            if rng.random() < chance:
                data += np.outer(self._eyes, np.exp(-0.5 * ((times - at_s) / 0.05) ** 2))
        tension = (
            1e-5 * rng.exponential() * np.convolve(rng.normal(size=len(times)), [1, -1], "same")
        )
        data += np.outer(self._jaw, tension)
        return data + np.outer(self._hum, np.sin(2 * np.pi * (50 * times + rng.random())))
