"""Slices through the seed and the targets, with the significant correlations and the series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from monitor.plots.style import GREY, PALETTE

Sampler = Callable[[NDArray], NDArray]  # From coordinates in mm to values.
_COLOURS = {"seed": PALETTE[1], "connected": PALETTE[4], "control": PALETTE[0]}
# The axis that is cut, the axes across and up, and the letters at the left and the right.
_VIEWS = (0, 1, 2, "PA"), (1, 0, 2, "LR"), (2, 0, 1, "LR")


class Site(NamedTuple):
    name: str
    place_mm: NDArray[np.float64]
    series: NDArray[np.float64]


def targets_figure(
    sites: list[Site],
    background: Sampler,
    correlation: Sampler,
    bounds_mm: NDArray[np.float64],
    tr_s: float,
    title: str,
) -> Figure:
    """Draw a row for each site, the seed first. `correlation` is 0 where it is not significant."""
    figure = Figure((12.5, 1 + 2.6 * len(sites)), layout="constrained")
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False, wrap=True)
    rows = figure.subplots(len(sites), 4, squeeze=False, width_ratios=[1.15, 1, 0.85, 1.9])
    for site, row in zip(sites, rows, strict=True):
        for axes, view in zip(row, _VIEWS, strict=False):
            shown = _slice(axes, view, site, background, correlation, bounds_mm)
        times = tr_s * np.arange(len(site.series))
        for each in [site] if site is sites[0] else [sites[0], site]:
            colour = _COLOURS[site.name] if each is site else GREY
            row[3].plot(times, each.series / each.series.std(), c=colour, lw=1, label=each.name)
        place = ", ".join(f"{value:.0f}" for value in site.place_mm)
        row[3].set_title(f"{site.name.capitalize()}: ({place}) mm", loc="left")
        row[3].set(xlabel="Time (s)", ylabel="Cleaned signal (SD)", ylim=(-4, 4.8))
        row[3].legend(loc="upper right", ncols=2, frameon=False)
    label = "Correlation with the seed, where significant after correction"
    figure.colorbar(shown, ax=rows[-1, :3], location="bottom", label=label, shrink=0.6, aspect=35)
    return figure


def _slice(
    axes: Any,
    view: tuple[int, int, int, str],
    site: Site,
    background: Sampler,
    correlation: Sampler,
    bounds_mm: NDArray[np.float64],
) -> Any:
    """Cut along the world's axes, so that left is left whatever the order of the voxels."""
    cut, across, up, letters = view
    wide, high = (np.arange(bounds_mm[0, i] - 8, bounds_mm[1, i] + 8) for i in (across, up))
    points = np.full((len(high), len(wide), 3), site.place_mm[cut])
    points[..., across], points[..., up] = np.meshgrid(wide, high)
    frame = {"origin": "lower", "extent": (wide[0], wide[-1], high[0], high[-1])}
    axes.imshow(background(points), "gray", vmin=0, **frame)
    values = np.ma.masked_equal(correlation(points), 0)
    shown = axes.imshow(values, "RdYlBu_r", vmin=-1, vmax=1, interpolation="nearest", **frame)
    for colour, width in (("white", 4), (_COLOURS[site.name], 2)):
        axes.plot(*site.place_mm[[across, up]], "o", ms=17, mfc="none", mec=colour, mew=width)
    for x, letter in zip((0.04, 0.96), letters, strict=True):
        axes.text(x, 0.92, letter, color="white", ha="center", transform=axes.transAxes)
    axes.set_title(f"{'xyz'[cut]} = {site.place_mm[cut]:.0f}", size="medium")
    axes.set_axis_off()
    return shown
