"""Find bad channels and bad trials."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.epochs import Epochs
from monitor.cleaning.peaks import MIN_GROUP, residual_peaks
from monitor.core.detail import Detail
from monitor.core.measurement import Flag
from monitor.core.numerics.sampling import Window
from monitor.core.settings.schedule import Rejection

DAMAGED = "missing, flat or clipped"
_SPOILS = 0.25  # A channel that by itself costs more than this share of the trials is dropped.


@dataclass(frozen=True)
class Faults:
    """What is wrong with each trial in each channel: masks of shape (epochs, channels)."""

    by_reason: dict[str, NDArray[np.bool_]]

    def trial_reasons(self, good: NDArray[np.intp]) -> list[str | None]:
        """Give each trial's first fault in the good channels, or None."""
        names = [*self.by_reason, None]
        hits = np.array([mask[:, good].any(axis=1) for mask in self.by_reason.values()])
        return [names[first] for first in np.vstack([hits, np.ones(hits.shape[1])]).argmax(axis=0)]


@dataclass(frozen=True)
class Judged:
    """Epochs, with the channels and trials that are not to be used."""

    epochs: Epochs
    bad: dict[int, str]
    good: NDArray[np.intp]  # With the bad channels that were repaired.
    reasons: dict[int, str | None]  # By the pulse's place in the block.
    flags: list[Flag] = field(default_factory=list)
    quality: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Detail] = field(default_factory=dict)


def find_faults(
    epochs: Epochs,
    kinds: list[tuple[object, ...]],
    window: Window,
    bridge_s: Window | None,
    settings: Rejection,
    calibrated: bool,
) -> Faults:
    """Judge each trial's peak, once drift and the typical response of its kind are removed.

    A large response must not be a reason to reject, or rejection would follow excitability.
    """
    times = epochs.times
    judged = (times >= min(window[0], 0) - 0.1) & (times < window[1] + 0.1)
    if bridge_s:  # What is left of the artifact lies just before and after the bridge.
        judged &= (times < bridge_s[0] - 0.02) | (times > bridge_s[1] + 0.004)
    peaks = np.zeros(epochs.damaged.shape)
    if judged.sum() > 2:
        for rows in _groups(kinds):
            peaks[rows] = residual_peaks(epochs.data, rows, judged)
    limit_v = settings.trial_uv * 1e-6 if calibrated else np.inf
    return Faults(
        {
            DAMAGED: epochs.damaged,
            f"over {settings.trial_uv:g} µV": peaks > limit_v,
            "artifact or discharge": peaks > settings.trial_ratio * np.median(peaks, axis=0),
        }
    )


def _groups(kinds: list[tuple[object, ...]]) -> list[list[int]]:
    """Group trials by kind. Rare kinds drop their last part (the intensity) to find company."""
    counts = Counter(kinds)
    merged = [kind if counts[kind] >= MIN_GROUP else kind[:-1] for kind in kinds]
    groups: dict[object, list[int]] = {}
    for trial, kind in enumerate(merged):
        groups.setdefault(kind, []).append(trial)
    return list(groups.values())


def find_bad_channels(
    epochs: Epochs, faults: Faults, marked: NDArray[np.bool_], settings: Rejection
) -> dict[int, str]:
    """Give the reason for each bad channel, by its number."""
    bad = dict.fromkeys(np.flatnonzero(marked).tolist(), "marked bad in the file")

    def drop(channels: NDArray[np.intp], reason: str) -> NDArray[np.intp]:
        bad.update({int(channel): reason for channel in channels if channel not in bad})
        return np.array([channel for channel in range(len(marked)) if channel not in bad], np.intp)

    good = drop(np.flatnonzero(epochs.damaged.mean(axis=0) > 0.9), DAMAGED)
    times = epochs.times
    before = (times >= -0.1) & (times < 0)
    used = np.flatnonzero(before if before.sum() > 3 else times < times[0] + 0.1)
    baseline = epochs.data[..., used[0] : used[-1] + 1].astype(float)
    baseline -= baseline.mean(axis=2, keepdims=True)
    if len(good) > 2:
        sizes = np.median(np.sqrt(np.vecdot(baseline, baseline)[:, good]), axis=0)
        ratio, usual = settings.channel_ratio, np.median(sizes)
        drop(good[sizes < usual / ratio**2], "far quieter than the others")
        good = drop(good[sizes > usual * ratio], "far noisier than the others")
    if len(good) > 1:
        wrong = np.any(list(faults.by_reason.values()), axis=0)[:, good]
        # An artifact in most channels at once is the trial's fault, and no channel's.
        local = wrong.sum(axis=1, keepdims=True) <= max(1, len(good) // 4)
        good = drop(good[(wrong & local).mean(axis=0) > _SPOILS], "spoils too many trials")
    if settings.channel_z and len(good) > 2:
        usable = np.array([reason is None for reason in faults.trial_reasons(good)])
        rows = baseline[usable][:, good].transpose(1, 0, 2).reshape(len(good), -1)
        norms = np.linalg.norm(rows @ rows.T, axis=1)
        drop(good[norms - norms.mean() > settings.channel_z * norms.std()], "covariance outlier")
    return bad
