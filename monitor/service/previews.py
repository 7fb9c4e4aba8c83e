"""A small picture of a block, which outlives its raw file."""

import math

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.trials import Cleaned
from monitor.core.block import Trials
from monitor.core.measurement import Preview
from monitor.core.numerics.trend import detrend
from monitor.core.settings.schedule import Schedule

_CHANNELS, _SAMPLES, _NAME_LENGTH = 8, 320, 40
_BEFORE_S, _AFTER_S = 0.1, 0.5
_SPECTRUM_S, _FMAX_HZ = 2.0, 70.0
_STEPS = 500  # From zero to the largest deflection: finer than a plot shows.


def preview(schedule: Schedule, part: Cleaned) -> Preview | None:
    """Give the channels with the largest average, and their spectra; None without clean trials."""
    trials, window = part.trials.get("pulse"), schedule.window("pulse")
    if trials is None or window is None:
        return None
    to_uv = 1e6 / trials.n_summed
    shown = trials.cut((-_BEFORE_S, min(window[1], _AFTER_S)))
    after = trials.cut((0.0, min(window[1], _SPECTRUM_S)))
    if min(shown.data.shape[2], after.data.shape[2]) < 4:
        return None
    mean = to_uv * shown.data.mean(axis=0).astype(float)
    mean -= mean[:, : round(-shown.tmin * shown.sfreq) or None].mean(axis=1, keepdims=True)
    chosen = np.sort(np.argsort(-mean.std(axis=1), kind="stable")[:_CHANNELS])
    total, locked, step_hz = _spectra(after, chosen, to_uv)
    if not (np.isfinite(mean).all() and np.isfinite(total).all()):
        return None
    stride = math.ceil(mean.shape[1] / _SAMPLES)
    mean = mean[chosen, : mean.shape[1] // stride * stride]
    mean = mean.reshape(len(chosen), -1, stride).mean(axis=2)
    unit_uv = float(np.abs(mean).max()) / _STEPS or 1.0
    names = trials.channels
    return Preview(
        channels=[names[index][:_NAME_LENGTH] for index in chosen],
        n_channels=len(names),
        n_trials=len(trials.data),
        start_s=shown.tmin + (stride - 1) / 2 / shown.sfreq,
        step_s=stride / shown.sfreq,
        unit_uv=unit_uv,
        response=np.rint(mean / unit_uv).astype(int).tolist() if schedule.stimulates else [],
        step_hz=step_hz,
        total_db=_decibels(total),
        locked_db=_decibels(locked) if schedule.stimulates else [],
    )


def _spectra(trials: Trials, channels: NDArray, to_uv: float) -> tuple[NDArray, NDArray, float]:
    """Give the power density of the trials and of their average, and the step in frequency."""
    length = trials.data.shape[2]
    taper, step_hz = np.hamming(length), trials.sfreq / length
    data = detrend(trials.data[:, channels], np.arange(length)) * taper.astype(np.float32)
    count = min(int(_FMAX_HZ / step_hz), (length - 1) // 2)
    spectra = np.fft.rfft(data)[..., 1 : count + 1].astype(complex)
    scale = 2 * to_uv**2 / (trials.sfreq * (taper**2).sum())
    total, locked = (np.abs(spectra) ** 2).mean(axis=0), np.abs(spectra.mean(axis=0)) ** 2
    return scale * total.mean(axis=0), scale * locked.mean(axis=0), step_hz


def _decibels(power: NDArray) -> list[float | None]:
    return [round(10 * math.log10(each), 1) if each > 0 else None for each in power]
