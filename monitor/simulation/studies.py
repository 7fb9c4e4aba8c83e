"""Recordings for the notebooks, each with one paper's finding planted in it.

Each is an mne.io.Raw. They are caricatures, with effects large enough for small samples.
No figure in them comes from a person.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from monitor.core.settings.schedule import Stimulus
from monitor.simulation import tms_eeg
from monitor.simulation.cortex import CONTACTS, Cortex
from monitor.simulation.patient import VirtualPatient
from monitor.simulation.tms_eeg import Head

START = datetime(2025, 1, 6, 10, tzinfo=UTC)
CAP_CENTRAL = (
    *("F3", "Fz", "F4", "FC1", "FC2", "T7", "C3", "Cz"),
    *("C4", "T8", "CP1", "CP2", "P3", "Pz", "P4", "Oz"),
)
CAP_LATERAL = (
    *("F3", "F4", "F7", "F8", "C3", "C4", "P3", "P4"),
    *("P7", "P8", "PO3", "PO4", "O1", "O2", "M1", "M2"),
)
CAP_24 = tuple(
    name
    for name in tms_eeg.CAP_32
    if name not in ("AF3", "AF4", "PO3", "PO4", "Oz", "P7", "P8", "F8")
)
MEP_TOP_UV, MEP_HALF_PERCENT, MEP_WIDTH_PERCENT = 2000.0, 54.0, 3.0
PHASE_SD_DEG = 30.0  # Of the trigger, about its target.
_LEAD_S = 3.0
_head = cache(Head)


def probe_block(patient: VirtualPatient, when: datetime, n_pulses: int) -> Any:
    """Give a virtual patient's block of intracranial pulses, or None during an outage."""
    capture = patient.probe(when, Stimulus(kind="electrical", count=n_pulses, interval_s=3.01))
    if capture is None:
        return None
    markers = capture.markers_s, ["pulse"] * n_pulses
    return _raw(capture.volts, capture.channels, capture.sfreq, markers, "seeg", when)


def depth_block(
    seed: int, start: datetime, *, excitability: float, sleep: float, n_pulses: int = 50
) -> Any:
    """Give electrical pulses 3.01 s apart, to the virtual patient's cortex in a chosen state."""
    sfreq, rng = 1000.0, np.random.default_rng(seed)
    onsets = _onsets(n_pulses, 3.01, 0, sfreq, rng)
    kicks = np.zeros(round((onsets[-1] + _LEAD_S) * sfreq))
    # Asleep, the cortex follows the pulses less, so that its own rhythms scatter the phase.
    kicks[np.round(onsets * sfreq).astype(int)] = 2.5 - sleep
    volts = Cortex(sfreq, rng).advance(kicks, excitability, sleep)
    volts += rng.uniform(1e-3, 3e-3, (len(volts), 1)) * (kicks > 0)
    return _raw(volts, CONTACTS, sfreq, (onsets, ["pulse"] * n_pulses), "seeg", start)


def polarity_session(seed: int, *, gamma_uv: float) -> Any:
    """Give a TMS ramp in each direction, then sham. Real pulses evoke a burst at 35 Hz.

    The coil also leaves a decay whose sign follows the current's.
    """
    sfreq, head, rng = 500.0, _head(CAP_CENTRAL), np.random.default_rng(seed)
    levels = np.repeat([50, 54, 58], 8)
    pulses = [(name, level) for name in ("cw", "ccw") for level in levels]
    pulses += [("sham", levels[-1])] * len(levels)
    onsets = _onsets(len(pulses), 2.0, 0.2, sfreq, rng)
    uv = _rest(head, onsets[-1] + _LEAD_S, sfreq, rng)
    times = np.arange(round(0.5 * sfreq)) / sfreq
    burst = gamma_uv * rng.lognormal(0, 0.2) * _bump(times, 0.06, 0.025)
    burst *= np.sin(2 * np.pi * rng.normal(35, 1) * times)
    slow = rng.lognormal(0, 0.2) * (12 * _bump(times, 0.19, 0.03) - 14 * _bump(times, 0.09, 0.02))
    response = np.outer(head.dipole("Cz"), burst) + np.outer(head.dipole("FC1"), slow)
    coil = np.outer(head.patch("Cz", 0.6), 3000 * (times == 0) + 60 * np.exp(-times / 0.03))
    for at_s, (name, level) in zip(onsets, pulses, strict=True):
        own = {"cw": response + coil, "ccw": response - coil, "sham": coil * (times == 0)}[name]
        uv[:, round(at_s * sfreq) :][:, : len(times)] += own * level / levels.mean()
    labels = [f"{name} {level}" for name, level in pulses]
    return _raw(1e-6 * uv, CAP_CENTRAL, sfreq, (onsets, labels))


def sensory_session(seed: int, *, coupling: float, n_trials: int = 30) -> tuple[Any, Any]:
    """Give trains of 2 s at 6 Hz, and as many 2 s of rest.

    One alpha rhythm spans the head. `coupling` scales it under stimulation, and not at rest.
    """
    sfreq, head, rng = 250.0, _head(CAP_LATERAL), np.random.default_rng(seed)
    own_uv, everywhere = 2.2 * rng.lognormal(0, 0.1), ~np.isin(CAP_LATERAL, ("M1", "M2"))

    def eeg(seconds: float, scale: float) -> NDArray[np.float64]:
        uv = _rest(head, seconds, sfreq, rng)
        uv[~everywhere] *= 0.3  # Else the reference alone would make all channels cohere.
        return uv + np.outer(everywhere, scale * own_uv * _alpha(uv.shape[1], sfreq, rng).real)

    onsets = _onsets(n_trials, 4.0, 1.0, sfreq, rng)
    uv, times = eeg(onsets[-1] + _LEAD_S, coupling), np.arange(round(2 * sfreq)) / sfreq
    driven = np.outer(head.patch("Oz", 0.5), 8 * np.sin(2 * np.pi * 6 * times))
    for at_s in onsets:
        uv[:, round(at_s * sfreq) :][:, : len(times)] += driven
    return (
        _raw(1e-6 * uv, CAP_LATERAL, sfreq, (onsets, ["train"] * n_trials)),
        _raw(1e-6 * eeg(2 * n_trials + 4, 1), CAP_LATERAL, sfreq, ([], [])),  # Edges are lost.
    )


def ramp_session(seed: int) -> Any:
    """Give a hand muscle's answers to seven intensities, ten of each, in a random order."""
    sfreq, rng = 2000.0, np.random.default_rng(seed)
    levels = rng.permutation(np.repeat(np.arange(42, 67, 4), 10))
    onsets = _onsets(len(levels), 4.0, 2.0, sfreq, rng)
    sizes = MEP_TOP_UV / (1 + np.exp((MEP_HALF_PERCENT - levels) / MEP_WIDTH_PERCENT))
    uv = _muscle(round((onsets[-1] + _LEAD_S) * sfreq), sfreq, onsets, sizes, rng)
    labels = [f"tms {level} %" for level in levels]
    return _raw(1e-6 * uv[None], ["FDI"], sfreq, (onsets, labels), "emg")


def phase_session(seed: int, *, n_each: int = 20, modulation: float = 0.35) -> Any:
    """Give pulses and blanks at each peak of a mu rhythm under C3, and at a random phase.

    The responses of muscle and cortex are scaled by 1 - `modulation` * cos(phase).
    """
    sfreq, head, rng = tms_eeg.SFREQ, _head(CAP_24), np.random.default_rng(seed)
    aims = {"negative_peak": np.pi, "positive_peak": 0.0, "random": None}
    plan = [(kind, target) for kind in ("tms 54 %", "blank") for target in aims] * n_each
    plan = [plan[index] for index in rng.permutation(len(plan))]
    ready = _onsets(len(plan), 2.3, 0.2, sfreq, rng)
    uv = 0.5 * _rest(head, ready[-1] + _LEAD_S, sfreq, rng)
    mu = 12 * _alpha(uv.shape[1], sfreq, rng)
    uv += np.outer(head.patch("C3", 0.35), mu.real)
    samples = np.round(ready * sfreq).astype(int)
    for index, (_, target) in enumerate(plan):
        if (aim := aims[target]) is not None:  # Wait up to a cycle for the phase.
            wanted = np.exp(1j * rng.normal(aim, np.radians(PHASE_SD_DEG)))
            cycle = mu[samples[index] :][: round(0.11 * sfreq)]
            samples[index] += np.abs(np.angle(cycle / wanted)).argmin()
    given = samples[[kind != "blank" for kind, _ in plan]]
    gains = 1 - modulation * np.cos(np.angle(mu[given]))
    times = np.arange(round(0.5 * sfreq)) / sfreq
    response = sum(
        np.outer(head.dipole(name), size_uv * _bump(times, at_s, width_s))
        for name, at_s, width_s, size_uv in (
            ("C3", 0.028, 0.006, 8),
            ("CP1", 0.063, 0.008, 9),
            ("FC1", 0.105, 0.018, -18),
            ("Cz", 0.19, 0.03, 12),
        )
    )
    coil = np.outer(head.patch("C3", 0.6), 5000 * np.exp(-times / 0.001))
    for sample, gain in zip(given, gains, strict=True):
        uv[:, sample:][:, : len(times)] += gain * response + coil
    emg = _muscle(uv.shape[1], sfreq, given / sfreq, 1000 * gains, rng)
    markers = samples / sfreq, [f"{kind} @{target}" for kind, target in plan]
    kinds = ["eeg"] * len(CAP_24) + ["emg"]
    return _raw(1e-6 * np.vstack([uv, emg]), [*CAP_24, "FDI"], sfreq, markers, kinds)


def _bump(times: NDArray, at_s: float, width_s: float) -> NDArray[np.float64]:
    return np.exp(-0.5 * ((times - at_s) / width_s) ** 2)


def _onsets(
    count: int, interval_s: float, jitter_s: float, sfreq: float, rng: np.random.Generator
) -> NDArray[np.float64]:
    gaps = interval_s + jitter_s * rng.random(count)
    return np.round((_LEAD_S + np.cumsum(gaps) - gaps[0]) * sfreq) / sfreq


def _rest(head: Head, seconds: float, sfreq: float, rng: np.random.Generator) -> NDArray:
    """Give 1/f noise in µV from under each electrode, so that neighbours share more of it."""
    count = round(seconds * sfreq)
    length = fft.next_fast_len(count, real=True)
    white = rng.standard_normal((len(head.channels), length), np.float32)
    shape = (2 + fft.rfftfreq(length, 1 / sfreq).astype(np.float32)) ** -0.7
    spread = np.array([head.patch(name, 0.4) for name in head.channels], np.float32)
    uv = spread @ fft.irfft(fft.rfft(white) * shape, length)[:, :count]
    uv *= 10 / uv.std(axis=1, keepdims=True)
    return uv + 0.5 * rng.standard_normal(uv.shape, np.float32)


def _alpha(count: int, sfreq: float, rng: np.random.Generator) -> NDArray[np.complex128]:
    """Give the analytic signal of a rhythm near 10 Hz, whose real part has an SD of 1."""
    freqs = fft.fftfreq(fft.next_fast_len(count), 1 / sfreq)
    rhythm = fft.ifft(_bump(freqs, 10, 0.7) * np.exp(2j * np.pi * rng.random(len(freqs))))[:count]
    return rhythm / rhythm.real.std()


def _muscle(
    count: int, sfreq: float, onsets_s: NDArray, sizes_uv: NDArray, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Give EMG in µV. The sizes are means, from peak to peak; some pulses find the hand tense."""
    uv, times = rng.normal(0, 3, count), np.arange(round(0.06 * sfreq)) / sfreq
    twitch = (0.028 - times) * _bump(times, 0.028, 0.002)
    for index, (at_s, size_uv) in enumerate(zip(onsets_s, sizes_uv, strict=True)):
        sample, before = round(at_s * sfreq), round(0.4 * sfreq)
        uv[sample:][: len(times)] += size_uv * rng.gamma(16, 1 / 16) * twitch / np.ptp(twitch)
        if index % 20 == 10:
            uv[sample - before : sample] += rng.normal(0, 40, before)
    return uv


def _raw(
    volts: NDArray,
    names: Sequence[str],
    sfreq: float,
    markers: tuple[Any, list[str]],
    kinds: str | list[str] = "eeg",
    start: datetime = START,
) -> Any:
    import mne

    raw = mne.io.RawArray(volts, mne.create_info(list(names), sfreq, kinds), verbose="error")
    raw.set_meas_date(start)
    return raw.set_annotations(mne.Annotations(markers[0], 0, markers[1]), verbose="error")
