"""A head from above, nose up: its outline, a field over it, and links across it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage
from matplotlib.patches import Circle
from numpy.typing import NDArray

from monitor.core import scalp
from monitor.core.detail import Detail
from monitor.plots.style import GREY, INK

_PIXELS = 60
_FARTHEST = 0.6  # From an electrode, in quarters of a circle. Beyond that a map would be a guess.


class Head:
    def __init__(self, positions: Detail) -> None:
        places = scalp.flattened(positions.values.astype(float))
        self._places = dict(zip(positions.axes["channel"], places, strict=True))
        self._radius = max(1.0, 1.04 * float(np.linalg.norm(places, axis=1).max()))

    def _of(self, channels: list[str]) -> NDArray[np.float64]:
        return np.array([self._places[name] for name in channels])

    def _outline(self, axes: Axes, channels: list[str], dot: float) -> Circle:
        radius = self._radius
        axes.add_patch(rim := Circle((0, 0), radius, fill=False, color=INK, linewidth=0.8))
        axes.plot(radius * np.r_[-0.13, 0, 0.13], radius * np.r_[0.99, 1.13, 0.99], INK, lw=0.8)
        axes.plot(*self._of(channels).T, ".", color=GREY, markersize=dot)
        reach = 1.16 * radius
        axes.set(xlim=(-reach, reach), ylim=(-1.05 * radius, reach), aspect="equal")
        axes.set_axis_off()
        return rim

    def field(self, axes: Axes, channels: list[str], values: NDArray, limit: float) -> AxesImage:
        from scipy.interpolate import RBFInterpolator

        places, steps = self._of(channels), np.linspace(-self._radius, self._radius, _PIXELS)
        pixels = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        field = RBFInterpolator(places, values, kernel="linear", smoothing=1e-6)(pixels)
        field[np.linalg.norm(pixels[:, None] - places, axis=2).min(axis=1) > _FARTHEST] = np.nan
        image = axes.imshow(
            field.reshape(_PIXELS, _PIXELS),
            "RdBu_r",
            vmin=-limit,
            vmax=limit,
            origin="lower",
            extent=(steps[0], steps[-1], steps[0], steps[-1]),
            interpolation="bilinear",
        )
        image.set_clip_path(self._outline(axes, channels, 1.2))
        return image

    def links(
        self, axes: Axes, channels: list[str], pairs: NDArray, values: NDArray
    ) -> LineCollection:
        """Draw pairs of channels, of shape (links, 2), coloured from 0 to 1."""
        lines = LineCollection(list(self._of(channels)[pairs]), array=values, cmap="viridis")
        lines.set(clim=(0, 1), linewidth=0.9)
        axes.add_collection(lines)
        self._outline(axes, channels, 3)
        return lines
