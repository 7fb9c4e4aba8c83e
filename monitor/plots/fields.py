"""Draw what lies over the head: scalp maps, ICA's components, and coherence links."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from monitor.core.measurement import COMPONENTS_S
from monitor.plots.analyses import Facts
from monitor.plots.heads import Head
from monitor.plots.style import GREY, INK, PALETTE, RAISED

_LONG_MM, _MOST_LINKS, _STEP_MM = 108.0, 60, 15
_COLUMNS = 8


def _maps(figure: Figure, facts: Facts) -> None:
    evoked, head = facts.details["evoked"], Head(facts.details["positions"])
    times = np.array(evoked.axes["time_s"])
    spans = {name: span for name, span in COMPONENTS_S.items() if span[1] <= times[-1]}
    means = [evoked.values[:, (times >= a) & (times < b)].mean(axis=1) for a, b in spans.values()]
    panels, limit = figure.subplots(2, 3).ravel(), float(np.abs(means).max(initial=0)) or 1.0
    for axes in panels:
        axes.set_axis_off()
    for axes, (name, span), mean in zip(panels, spans.items(), means, strict=False):
        image = head.field(axes, evoked.axes["channel"], mean, limit)
        axes.set_title(f"{name.upper()}, {1e3 * span[0]:.0f}–{1e3 * span[1]:.0f} ms")
    if spans:
        figure.colorbar(image, ax=panels, label=evoked.unit, shrink=0.8)


def _components(number: int, figure: Figure, facts: Facts) -> None:
    """Every place is set by hand, since a layout engine takes seconds over eighty panels."""
    maps, means = (facts.details[f"ica{number}_{part}"] for part in ("maps", "means"))
    head = Head(places) if (places := facts.details.get("ica_positions")) else None
    verdicts = {each["component"]: each for each in facts.quality["components"]}
    labels, times = maps.axes["component"], means.axes["time_s"]
    n_rows = max(1, math.ceil(len(labels) / _COLUMNS))
    figure.set_layout_engine("none")
    figure.set_size_inches(8, 1.4 * n_rows)
    for place, (label, weights, mean) in enumerate(
        zip(labels, maps.values, means.values, strict=True)
    ):
        row, column = divmod(place, _COLUMNS)
        left, bottom, width, height = (
            column / _COLUMNS,
            1 - (row + 1) / n_rows,
            1 / _COLUMNS,
            1 / n_rows,
        )
        above = figure.add_axes((left, bottom + 0.3 * height, width, 0.5 * height))
        below = figure.add_axes(
            (left + 0.1 * width, bottom + 0.05 * height, 0.8 * width, 0.2 * height)
        )
        verdict = verdicts.get(label)
        colour = RAISED if verdict and verdict["removed"] else INK
        weights = weights - np.median(weights)
        if head:
            head.field(above, maps.axes["channel"], weights, float(np.abs(weights).max()) or 1.0)
        else:
            above.bar(range(len(weights)), weights, color=GREY)
        why = verdict and (verdict["reason"] if verdict["removed"] else "kept by hand")
        size = f"{np.nanmax(np.abs(mean)):.1f} {means.unit}"
        above.set_title(f"{label}: {size}\n{why or ''}", fontsize=7, color=colour, pad=0)
        below.axvline(0, color=GREY, linewidth=0.4)
        below.plot(times, mean, color=colour, linewidth=0.7)
        above.set_axis_off()
        below.set_axis_off()


def _pairs(facts: Facts) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Give each pair of channels once, and its length in millimetres."""
    places = facts.details["positions"].values
    pairs = np.column_stack(np.triu_indices(len(places), 1))
    return pairs, 1e3 * np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)


def _links(figure: Figure, facts: Facts) -> None:
    links, head = facts.details["coherence_links"], Head(facts.details["positions"])
    pairs, lengths_mm = _pairs(facts)
    pairs, panels = pairs[lengths_mm > _LONG_MM], figure.subplots(2, 3).ravel()
    panels[-1].set_axis_off()
    for axes, band, matrix in zip(panels, links.axes["band"], links.values, strict=False):
        values = matrix[*pairs.T]
        order = np.argsort(values)[: np.isfinite(values).sum()][-_MOST_LINKS:]
        lines = head.links(axes, links.axes["channel"], pairs[order], values[order])
        axes.set_title(band.capitalize() + ": not measured" * (not len(order)))
    figure.colorbar(lines, ax=panels, label="Coherence", shrink=0.8)


def _distance(figure: Figure, facts: Facts) -> None:
    links, axes, (pairs, lengths_mm) = (
        facts.details["coherence_links"],
        figure.subplots(),
        _pairs(facts),
    )
    steps, bins = np.unique(lengths_mm // _STEP_MM, return_inverse=True)
    for band, matrix, colour, mark in zip(
        links.axes["band"], links.values, PALETTE, "osD^v", strict=False
    ):
        if (known := np.isfinite(values := matrix[*pairs.T])).any():
            counts = np.bincount(bins[known], minlength=len(steps))
            sums = np.bincount(bins[known], values[known], len(steps))
            middles, used = (steps + 0.5) * _STEP_MM, counts > 0
            look = {"color": colour, "markersize": 3, "label": band.capitalize()}
            axes.plot(middles[used], sums[used] / counts[used], f"{mark}-", **look)
    axes.set(xlabel="Distance between electrodes, mm", ylabel="Coherence", ylim=(0, 1))
    if axes.lines:
        axes.legend(ncols=5, loc="lower left")


DRAWINGS: dict[str, Callable[[Figure, Facts], None]] = {
    "maps": _maps,
    "ica1": partial(_components, 1),
    "ica2": partial(_components, 2),
    "links": _links,
    "distance": _distance,
}
