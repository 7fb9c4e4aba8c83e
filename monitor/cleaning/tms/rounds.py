"""The two rounds of ICA, and the mask: the span around the pulse that neither may see."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.epochs import Epochs
from monitor.cleaning.tms import components
from monitor.core.detail import Detail
from monitor.core.errors import NotMeasurableError
from monitor.core.override import BY_HAND, Override
from monitor.core.settings.ica import Ica

_BASELINE_S = (-0.5, -0.01)
_DENSE_S = 0.035  # ICA gets every sample for this long after the mask, and fewer elsewhere.
_FIT_HZ = 200.0
# In each round. With more, the background would drown the first round's smaller artifacts.
_MOST_FITTED = {1: 12_000, 2: 60_000}
_FADE_S = 0.05
_LIKE_A_RESPONSE = 0.25  # Of `pulse_uv`.
_SHOWN_S = (-0.1, 0.4)
_Judge = Callable[[NDArray[np.float32], NDArray[np.float32]], list[str | None]]


def baseline(epochs: Epochs) -> NDArray[np.bool_]:
    before = (epochs.times >= _BASELINE_S[0]) & (epochs.times < _BASELINE_S[1])
    if not before.any():
        raise NotMeasurableError("the epochs hold nothing before the pulse")
    return before


@dataclass
class Rounds:
    """The good channels of the undamaged trials, on their way through the steps."""

    data: NDArray[np.float32]
    epochs: Epochs
    names: list[str]
    charged: NDArray[np.bool_]
    mask_s: tuple[float, float]
    settings: Ica
    override: Override
    removed: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Detail] = field(default_factory=dict)
    n_lost: int = 0  # Overrides that found no component.

    @property
    def masked(self) -> NDArray[np.bool_]:
        half_s = 0.5 / self.epochs.sfreq
        times = self.epochs.times
        return (times > self.mask_s[0] - half_s) & (times < self.mask_s[1] - half_s)

    @property
    def since_mask_s(self) -> NDArray[np.float64]:
        return self.epochs.times - self.mask_s[1] + 0.5 / self.epochs.sfreq

    def decompose(self, trials: NDArray[np.bool_], most: int) -> components.Decomposition:
        since_s, stride = self.since_mask_s, max(1, int(self.epochs.sfreq / _FIT_HZ))
        stride = max(stride, -(-trials.sum() * len(since_s) // most))
        used = (np.arange(len(since_s)) % stride == 0) & ~self.masked
        used |= (since_s > 0) & (since_s < _DENSE_S)
        samples = np.hstack(list(self.data[..., used][trials]))
        return components.decompose(samples, self.settings.max_components, self.settings.seed)

    def remove(
        self, number: int, trials: NDArray[np.bool_], given: NDArray[np.bool_], judge: _Judge | None
    ) -> None:
        """Do one round of ICA on some trials. Blanks, which are not `given`, have no artifact."""
        found = self.decompose(trials, _MOST_FITTED[number])
        sources, near = found.unmixing @ self.data[trials & given], self.epochs.times < 0.5
        quiet = np.cov(np.hstack(list(self.data[..., baseline(self.epochs)][trials])))
        sharp = components.are_sharp(found.maps, quiet)
        reasons = components.pulse_reasons(
            sources[..., near], self.since_mask_s[near], sharp, self.settings
        )
        if judge and reasons:
            reasons = [a or b for a, b in zip(reasons, judge(sources, found.maps), strict=True)]
        verdicts = [each for each in self.override.components if each.round == number]
        final, judged, lost = components.overridden(reasons, found.maps, self.names, verdicts)
        self.n_lost += lost
        labels = [f"{number}.{index + 1}" for index in range(len(final))]
        self.removed += [
            {"component": labels[index], "removed": why is not None, "reason": why or BY_HAND}
            for index, why in enumerate(final)
            if why or index in judged
        ]
        times = self.epochs.times
        shown = (times >= _SHOWN_S[0]) & (times <= _SHOWN_S[1])
        means = np.where(self.masked, np.nan, 1e6 * sources.mean(axis=0))[:, shown]
        self.details[f"ica{number}_maps"] = Detail.of(
            found.maps.T, component=labels, channel=self.names
        )
        self.details[f"ica{number}_means"] = Detail.of(
            means, "µV", component=labels, time_s=times[shown]
        )
        chosen = np.array([why is not None for why in final], bool)
        artifact = found.part(self.data, chosen, quiet)
        if number == 1:
            common = np.median(artifact[:, ~self.charged], axis=1, keepdims=True)
            artifact -= common
            artifact *= self._where_large(artifact[given])
            artifact += common * self._where_large(common[given])
        self.data -= artifact

    def _where_large(self, artifact: NDArray[np.float32]) -> NDArray[np.float32]:
        """Give a weight for each channel and sample, which fades as the artifact there does.

        Where a component is no larger than a response, it is as likely to be one, or the error of
        its map.
        """
        since_s, size = self.since_mask_s, np.abs(artifact.mean(axis=0))
        to_come = np.maximum.accumulate(size[:, ::-1], axis=1)[:, ::-1] ** 2
        weights = to_come / (to_come + (1e-6 * _LIKE_A_RESPONSE * self.settings.pulse_uv) ** 2)
        start_s = self.mask_s[0] - self.mask_s[1]
        return weights * np.interp(since_s, [start_s - _FADE_S, start_s], [0, 1]).astype(np.float32)

    def remove_offsets(self) -> None:
        self.data -= self.data[..., baseline(self.epochs)].mean(axis=2, keepdims=True)

    def drop_charged(self) -> None:
        self.data = self.data[:, ~self.charged]
        self.names = [name for name, own in zip(self.names, self.charged, strict=True) if not own]
        self.charged = self.charged[~self.charged]

    def interpolate(self) -> None:
        """Fill the mask with a cubic that is level at both ends.

        One that met the slopes would swing with their noise, and pass for a burst of power.
        """
        inside = np.flatnonzero(self.masked)
        if not len(inside) or inside[0] < 1 or inside[-1] + 1 >= self.data.shape[2]:
            return
        before, after = (self.data[..., [at]] for at in (inside[0] - 1, inside[-1] + 1))
        share = np.arange(1, len(inside) + 1) / (len(inside) + 1)
        self.data[..., inside] = before + (after - before) * (3 - 2 * share) * share**2
