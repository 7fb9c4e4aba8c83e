"""Trials that are too large, improbable or spiky: the three rules of Shafi (2016)."""

import numpy as np
from numpy.typing import NDArray

from monitor.core.settings.ica import Ica

_BINS = 200


def trial_reasons(
    data: NDArray[np.float32], at_eyes: NDArray[np.bool_], settings: Ica, calibrated: bool
) -> list[str | None]:
    """Give each trial's first fault away from the eyes, or None.

    The average response is removed first, or rejection would follow excitability.
    """
    rest = data - data.mean(axis=0)
    rest -= rest.mean(axis=1, keepdims=True)
    if at_eyes.any() and not at_eyes.all():
        rest = _without_eyes(rest, at_eyes)
    peaks = np.abs(rest).max(axis=(1, 2))
    rest -= rest.mean(axis=2, keepdims=True)
    squares = np.square(rest, dtype=float)
    second, fourth = squares.mean(axis=2), np.square(squares).mean(axis=2)
    with np.errstate(invalid="ignore"):
        kurtosis = fourth / second**2, fourth.mean(axis=1) / second.mean(axis=1) ** 2
    surprise = np.column_stack([_surprise(channel) for channel in rest.swapaxes(0, 1)])
    faults = {
        f"over {settings.limit_uv:g} µV": (peaks > 1e-6 * settings.limit_uv) & calibrated,
        "improbable": _stand_out((surprise, surprise.sum(axis=1)), settings.improbable_sd),
        "spiky": _stand_out(kurtosis, settings.kurtosis_sd),
    }
    return [next((why for why, hit in faults.items() if hit[i]), None) for i in range(len(data))]


def _without_eyes(data: NDArray[np.float32], at_eyes: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Give the other channels, less what blinks and glances spread to them. ICA removes those."""
    eyes, others = data[:, at_eyes], data[:, ~at_eyes]
    axes = np.linalg.eigh((eyes @ eyes.mT).sum(axis=0, dtype=float))[1][:, -2:]
    moves = axes.T.astype(np.float32) @ eyes
    spread = (others @ moves.mT).sum(axis=0) @ np.linalg.pinv((moves @ moves.mT).sum(axis=0))
    return others - spread @ moves


def _surprise(trials: NDArray[np.float32]) -> NDArray[np.float64]:
    """Give minus the log probability of each trial's samples, by the channel's own histogram."""
    span = float(np.ptp(trials)) or 1.0
    bins = ((trials - trials.min()) * ((_BINS - 1) / span)).astype(np.intp)
    counts = np.bincount(bins.ravel())
    return -np.log(np.maximum(counts, 1) / bins.size)[bins].sum(axis=1)


def _stand_out(scores: tuple[NDArray, NDArray], limits_sd: tuple[float, float]) -> NDArray:
    """Judge scores for each channel, and for all together, against the other trials'."""
    single, overall = (
        own - own.mean(axis=0) > limit * own.std(axis=0, ddof=1)
        for own, limit in zip(scores, limits_sd, strict=True)
    )
    return single.any(axis=1) | overall
