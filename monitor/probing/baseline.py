"""How large each channel's EEG usually is, which discharges are judged against."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from monitor.core.settings.site import Stops
from monitor.devices.amplifiers.amplifier import EegError

LEARN_EVERY_S = 10.0
_N_WINDOWS, _FEW_WINDOWS = 60, 6
_FORGET_S = 3600.0  # By then the electrodes may be others.
_DEAD_UV = 1e-9
_FLOOR_UV = 2.0  # Below this, a ratio would call any signal large.
_PLAUSIBLE_UV = (0.2, 2000.0)
_MOST_IMPLAUSIBLE = 6  # Scans in a row, so that one jolt of the leads passes.


def typical_size_uv(sizes_uv: NDArray[np.float64]) -> float:
    """Give the median living channel's size, unless no EEG has that size."""
    living = sizes_uv[sizes_uv > _DEAD_UV]
    size_uv = float(np.median(living)) if len(living) else 0.0
    if not _PLAUSIBLE_UV[0] <= size_uv <= _PLAUSIBLE_UV[1]:
        raise EegError(
            f"The EEG is about {size_uv:.2g} µV, which is not plausible. Check the electrodes, and "
            "amplifier.unit and gain."
        )
    return size_uv


class Baseline:
    """It outlasts an arming, so that arming again during a discharge does not make that usual."""

    def __init__(self, stops: Stops) -> None:
        self._stops = stops
        self._windows: deque[NDArray[np.float64]] = deque(maxlen=_N_WINDOWS)
        self._labels: tuple[str, ...] = ()
        self._n_implausible = 0
        self.learned_s = -math.inf
        self.thresholds_uv = np.array(stops.rhythm_uv)  # Until a channel's usual size is known.

    def resume(self, labels: tuple[str, ...], now_s: float) -> None:
        if labels != self._labels or now_s - self.learned_s > _FORGET_S:
            self._windows.clear()
            self._labels, self.thresholds_uv = labels, np.array(self._stops.rhythm_uv)

    @property
    def has_lived(self) -> NDArray[np.intp]:
        """Number the channels that have lately shown life."""
        return np.flatnonzero(np.isfinite(self._windows).any(axis=0))

    def check_size(self, sizes_uv: NDArray[np.float64]) -> None:
        """Raise `EegError` once the living channels have had no EEG's size for a while."""
        try:
            if (sizes_uv > _DEAD_UV).any():
                typical_size_uv(sizes_uv)
            self._n_implausible = 0
        except EegError:
            self._n_implausible += 1
            if self._n_implausible >= _MOST_IMPLAUSIBLE:
                raise

    def learn(self, sizes_uv: NDArray[np.float64], now_s: float) -> None:
        """Add a window in which no discharge was found."""
        self._windows.append(np.where(sizes_uv > _DEAD_UV, sizes_uv, np.nan))
        ranked = np.sort(self._windows, axis=0)  # NaN goes last.
        counts = np.isfinite(ranked).sum(axis=0)
        middle = np.maximum(counts - 1, 0) // 2
        usual_uv = ranked[middle, np.arange(len(middle))]
        try:
            typical_size_uv(usual_uv)
        except EegError:
            self._windows.clear()
            raise
        relative_uv = self._stops.discharge_ratio * np.maximum(usual_uv, _FLOOR_UV)
        # A hand on the leads can spoil the first few windows.
        wary_uv = np.fmin(relative_uv, self._stops.rhythm_uv)
        self.thresholds_uv = np.where(counts < _FEW_WINDOWS, wary_uv, relative_uv)
        self.learned_s = now_s
