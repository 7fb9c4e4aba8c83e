"""Coherence in full (Chamanzar 2020): by band, link length, cluster and hemisphere."""

import math
import re
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveFloat

from monitor.core import scalp
from monitor.core.block import Trials
from monitor.core.detail import Detail
from monitor.core.errors import NotMeasurableError
from monitor.core.measurement import Value
from monitor.core.numerics.sampling import Window, widen
from monitor.core.settings.analysis import Analysis, Results
from monitor.core.settings.loading import Margin, Range
from monitor.features.band_coherence import Coherence, coherence

BANDS_HZ = {
    "delta": (0.5, 3.0),
    "theta": (4.0, 7.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 100.0),
}
LINKS = {"link1": (20, 40), "link2": (40, 60), "link3": (60, 80), "link4": (80, math.inf)}
# In degrees from the top of the head towards the nose. The paper had no central cluster.
_REGIONS = {
    "frontal": (32, 135),
    "parietal": (-53, -14),
    "occipitoparietal": (-75, -53),
    "occipital": (-135, -75),
}
CLUSTERS = tuple(f"{side}_{region}" for side in ("left", "right") for region in _REGIONS)
HEMISPHERES = ("within", "between")
_MIDLINE, _AT_EARS = 0.07, 0.9  # Of the head's radius, to one side.
_NAME = re.compile(
    "coherence_({})(?:_(decay)|(?:_({}))?(?:_({}))?(?:_({}))?(_normalised)?)".format(
        *("|".join(names) for names in (BANDS_HZ, LINKS, CLUSTERS, HEMISPHERES))
    )
)


@dataclass(frozen=True)
class Links:
    """Every ordered pair of electrodes."""

    lengths: NDArray[np.float64]  # Squared, in electrode spacings.
    sides: NDArray[np.int_]  # Of each electrode: -1 left, 1 right, 0 on the midline.
    clusters: NDArray[np.str_]

    @classmethod
    def of(cls, positions: NDArray, layout: NDArray, spacing_mm: float) -> "Links":
        x, y, z = scalp.directions(positions, layout).T
        sides = np.sign(x).astype(int) * (np.abs(x) > _MIDLINE)
        angles, clusters = np.degrees(np.arctan2(y, z)), np.full(len(x), "", object)
        for (side, sign), (region, (low, high)) in product(
            (("left", -1), ("right", 1)), _REGIONS.items()
        ):
            inside = (sides == sign) & (np.abs(x) < _AT_EARS) & (angles > low) & (angles <= high)
            clusters[inside] = f"{side}_{region}"
        return cls((scalp.distances_mm(positions) / spacing_mm) ** 2, sides, clusters.astype(str))

    def chosen(
        self, link: str | None = None, cluster: str | None = None, hemisphere: str | None = None
    ) -> NDArray[np.bool_]:
        """Mark links from a cluster, or from anywhere. The shortest never count."""
        low, high = LINKS[link] if link else (LINKS["link1"][0], math.inf)
        mask = (self.lengths > low) & (self.lengths <= high)
        if cluster:
            mask &= (self.clusters == cluster)[:, None]
        if hemisphere:
            mask &= np.outer(self.sides, self.sides) == (1 if hemisphere == "within" else -1)
        return mask

    def fit(self, matrix: NDArray) -> tuple[float, float]:
        """Give a and b of a * exp(b * length), through the mean coherence at each whole length."""
        used = self.chosen() & np.isfinite(matrix)
        lengths, bins = np.unique(self.lengths[used].round(), return_inverse=True)
        if len(lengths) < 4:
            raise NotMeasurableError("the distance fit needs links of four lengths")
        means = np.bincount(bins, matrix[used]) / np.bincount(bins)
        # These weights make a line through the logarithms nearly a least-squares exponential.
        slope, level = np.polyfit(lengths, np.log(means), 1, w=means)
        return math.exp(level), float(slope)

    def expected(self, matrix: NDArray) -> NDArray[np.float64]:
        level, slope = self.fit(matrix)
        return level * np.exp(slope * self.lengths)


class FullCoherence(Analysis):
    outputs = (
        *(f"coherence_{band}" for band in BANDS_HZ),
        *(f"coherence_alpha_{part}" for part in (*LINKS, *HEMISPHERES, "decay")),
    )
    window_s: Range = (0.0, 2.0)
    margin_s: Margin = 0.6
    spacing_mm: PositiveFloat = 14.0

    @classmethod
    def can_give(cls, name: str) -> bool:
        return bool(_NAME.fullmatch(name))

    def epoch(self) -> Window:
        return widen(self.window_s, self.margin_s)

    def measure(self, trials: Trials) -> Results:
        if trials.positions is None or trials.layout is None:
            raise NotMeasurableError("the electrodes' positions are unknown")
        links = Links.of(trials.positions, trials.layout, self.spacing_mm)
        found, matrices = Results(), np.full((len(BANDS_HZ), *links.lengths.shape), np.nan)
        asked = [match for name in self.names if (match := _NAME.fullmatch(name))]
        for row, (band, band_hz) in enumerate(BANDS_HZ.items()):
            own = [match for match in asked if match[1] == band]
            try:
                timing = trials.sfreq, trials.tmin, band_hz, self.window_s
                result = coherence(trials.data, *timing, run_length=trials.run_length)
            except NotMeasurableError as error:
                found |= {match[0]: Value.missing(str(error)) for match in own}
                continue
            matrices[row] = result.matrix
            found |= {match[0]: _summary(match, result, links, len(trials.data)) for match in own}
        names, bands = trials.channels, list(BANDS_HZ)
        found["coherence_links"] = Detail.of(matrices, band=bands, channel=names, other=names)
        return found | _tables(matrices, links) | trials.places()


def _summary(name: re.Match[str], result: Coherence, links: Links, n_trials: int) -> Value:
    _, is_decay, link, cluster, hemisphere, is_normalised = name.groups()
    mask = links.chosen(link, cluster, hemisphere) & np.isfinite(result.matrix)
    if not mask.any():
        return Value.missing("the good channels have no such link")

    def statistic(matrix: NDArray) -> float:
        if is_decay:
            return links.fit(matrix)[1]
        return float((matrix / links.expected(matrix) if is_normalised else matrix)[mask].mean())

    try:
        value, se = statistic(result.matrix), result._error_of(statistic)
    except NotMeasurableError as error:
        return Value.missing(str(error))
    chance = 0.0 if is_decay else 1.0 if is_normalised else result.chance
    return Value.of(value, se, chance, n_trials, f"{np.triu(mask | mask.T).sum()} links")


def _tables(matrices: NDArray, links: Links) -> Results:
    """Give the cells of the paper's analysis of variance, as they are and normalised."""
    axes = {"band": list(BANDS_HZ), "link": list(LINKS), "cluster": CLUSTERS}
    masks = np.array(
        [links.chosen(*cell).ravel() for cell in product(LINKS, CLUSTERS, HEMISPHERES)]
    )
    normalised = np.full_like(matrices, np.nan)
    for matrix, out in zip(matrices, normalised, strict=True):
        try:
            out[:] = matrix / links.expected(matrix)
        except NotMeasurableError:
            continue
    tables = Results()
    for name, own in (("coherence", matrices), ("coherence_normalised", normalised)):
        flat = own.reshape(len(own), -1)
        with np.errstate(invalid="ignore"):
            means = np.nan_to_num(flat) @ masks.T / (np.isfinite(flat).astype(float) @ masks.T)
        shape = *map(len, axes.values()), len(HEMISPHERES)
        tables[name] = Detail.of(means.reshape(shape), "", **axes, hemisphere=HEMISPHERES)
    return tables
