"""The four core features, as schedules name them."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import NonNegativeFloat, PositiveFloat

from monitor.core import scalp
from monitor.core.block import Trials
from monitor.core.errors import NotMeasurableError
from monitor.core.measurement import Value
from monitor.core.numerics.sampling import Window, union, widen
from monitor.core.settings.analysis import Analysis, Results
from monitor.core.settings.loading import Band, Margin, Range
from monitor.features import coherence, phase_clustering, phase_variance

_MIN_LONG_LINKS = 3


class Clustering(Analysis):
    outputs = ("rpci", "nnei")
    window_s: Range = (0.015, 0.115)
    fmax_hz: PositiveFloat = 70.0
    denominator: Literal["mean", "rms"] = "mean"

    def measure(self, trials: Trials) -> Results:
        result = phase_clustering(
            trials.data,
            trials.sfreq,
            trials.tmin,
            self.window_s,
            self.fmax_hz,
            denominator=self.denominator,
            run_length=trials.run_length,
        )
        count = len(trials.data)
        nnei = Value.of(result.nnei, result.nnei_se, result.nnei_chance, count)
        rpci = Value.of(result.rpci, result.rpci_se, result.rpci_chance, count)
        if len(result.freqs) == 1:
            rpci = Value.missing("the window holds only one frequency up to fmax_hz")
        return {"rpci": rpci, "nnei": nnei}


class Variance(Analysis):
    outputs = ("phase_variance",)
    window_s: Range = (0.005, 0.1)
    band_hz: Band = (10.0, 20.0)
    margin_s: Margin = 0.5

    def epoch(self) -> Window:
        return union(self.window_s, (-self.margin_s, self.margin_s))

    def measure(self, trials: Trials) -> Results:
        result = phase_variance(
            trials.data,
            trials.sfreq,
            trials.tmin,
            self.band_hz,
            self.window_s,
            run_length=trials.run_length,
        )
        return {"phase_variance": Value.of(result.mean, result.se, result.chance, len(trials.data))}


class AlphaCoherence(Analysis):
    outputs = ("alpha_coherence",)
    window_s: Range = (0.0, 2.0)
    band_hz: Band = (8.0, 12.0)
    margin_s: Margin = 0.6
    min_link_mm: NonNegativeFloat = 108.0

    def epoch(self) -> Window:
        return widen(self.window_s, self.margin_s)

    def measure(self, trials: Trials) -> Results:
        pairs, method = None, "all pairs"
        if trials.apart is not None:  # A common contact correlates two channels by itself.
            pairs, method = trials.apart, "pairs without a common contact"
        # The whole montage decides, so that a bad channel cannot switch the method in a series.
        elif self._long_links(trials.layout).sum() >= _MIN_LONG_LINKS:
            pairs = self._long_links(trials.positions)
            method = f"links over {self.min_link_mm:g} mm"
        if pairs is not None and len(pairs) > 1 and not pairs.any():
            raise NotMeasurableError(f"the good channels have no {method}")
        result = coherence(
            trials.data,
            trials.sfreq,
            trials.tmin,
            self.band_hz,
            self.window_s,
            pairs=pairs,
            run_length=trials.run_length,
        )
        value = Value.of(result.mean, result.se, result.chance, len(trials.data), method)
        return {"alpha_coherence": value}

    def _long_links(self, positions: NDArray[np.float64] | None) -> NDArray[np.bool_]:
        if positions is None:
            return np.zeros((0, 0), bool)
        return np.triu(scalp.distances_mm(positions) > self.min_link_mm, 1)
