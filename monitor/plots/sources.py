"""An average response with its GMFP, and the estimated sources at each peak."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from monitor.plots.style import GREY, GRID, INK, PALETTE

_VIEWS = (0, 1), (1, 2), (0, 2)  # The axes across and up: from above, the right and behind.
_SHOWN = 0.6  # Of the strongest source. A minimum norm spreads a point over centimetres.


class Map(NamedTuple):
    time_s: float
    strengths: NDArray[np.float64]
    electrode: str  # The nearest to the strongest source.


def sources_figure(
    times_s: NDArray[np.float64],
    average: NDArray[np.float64],
    noise_level_v: float,
    maps: list[Map],
    sources_mm: NDArray[np.float64],
    electrodes_mm: NDArray[np.float64],
    title: str,
) -> Figure:
    """Draw the response on top, and under it a column of three views for each peak."""
    size = max(10, 2.3 * len(maps) + 1), 10 if maps else 4
    figure = Figure(size, layout="constrained")
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False, wrap=True)
    parts: Any = figure.subfigures(2, height_ratios=[1, 2.5]) if maps else (figure, figure)
    top, bottom = parts
    axes, times_ms = top.subplots(), 1000 * times_s
    axes.plot(times_ms, 1e6 * average.T, color=GREY, lw=0.4, alpha=0.5)
    axes.plot(times_ms, 1e6 * average.std(axis=0), color=INK, lw=2, label="GMFP")
    axes.axhline(1e6 * noise_level_v, color=PALETTE[0], ls="--", lw=1, label="Noise level")
    axes.set(xlabel="Time from the pulse (ms)", ylabel="µV", xlim=(-200, times_ms[-1]))
    axes.legend(loc="upper left", frameon=False)
    if not maps:
        axes.set_title("No peak of the GMFP stands out from the noise", size="medium")
        return figure
    grid = bottom.subplots(len(_VIEWS), len(maps), squeeze=False, sharey="row")
    for each, column in zip(maps, grid.T, strict=True):
        axes.axvline(1000 * each.time_s, color=PALETTE[4], lw=1)
        label = f"{1000 * each.time_s:.0f} ms, nearest {each.electrode}"
        column[0].set_title(label, size="medium", parse_math=False)
        for panel, view in zip(column, _VIEWS, strict=True):
            shown = _through(panel, each, sources_mm[:, view], electrodes_mm[:, view])
            panel.set_xlabel("xyz"[view[0]], labelpad=0)
            panel.set_ylabel("xyz"[view[1]] if each is maps[0] else "")
    bottom.colorbar(shown, ax=grid, label="Share of the strongest source", shrink=0.5)
    for panel in grid.flat:
        panel.set_anchor("C")  # The colour bar pulls them to its side.
    return figure


def _through(axes: Any, each: Map, sources: NDArray, electrodes: NDArray) -> Any:
    """Look through the head: along each line of sight, the strongest source is seen."""
    shares = each.strengths / each.strengths.max()
    order = np.argsort(shares)[np.sort(shares) >= _SHOWN]
    axes.plot(*sources.T, "o", color=GRID, ms=6, mew=0, zorder=0)
    axes.plot(*electrodes.T, ".", color=GREY, ms=3, zorder=1)
    shown = axes.scatter(*sources[order].T, 22, shares[order], cmap="YlOrRd", vmin=_SHOWN, vmax=1)
    axes.plot(*sources[order[-1]], "+", color="black", ms=11, mew=1.5)
    axes.set_aspect("equal")
    axes.tick_params(labelsize="small")
    return shown
