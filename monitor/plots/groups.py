"""Draw a comparison: people's values, mean curves, maps of differences, or matched ratios."""

import math
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import stats

from monitor.core.measurement import CORE_FEATURES
from monitor.core.study import Contrast, Sample
from monitor.plots.style import GREY, GRID, INK, MATPLOTLIB, PALETTE, Json

Panel = Callable[[Axes], None]
_MOST_PANELS, _COLUMNS, _ALPHA = 24, 3, 0.05
_COLOURS = [PALETTE[4], PALETTE[0], *PALETTE[1:4], *PALETTE[5:]]
_MARKERS, _LINES = "osD^v<>P", ("-", "--")
_AXES = {"time_s": "Time, s", "frequency_hz": "Frequency, Hz", "intensity": "Intensity"}


def comparison_figure(
    document: Json, samples: list[Sample], curves: list[tuple[Sample, Contrast, list[NDArray]]]
) -> Figure:
    """Give a panel to each feature, or to each cluster test."""
    ratios = defaultdict(list)
    for row in document["ratios"]:
        ratios[row["feature"]].append(row)
    panels: list[Panel] = [partial(_draw_ratios, rows) for rows in ratios.values()]
    captions = []
    for sample in samples:
        if not sample.axes:
            panels += _value_panels(sample, [t for t in document["tests"] if _is_of(t, sample)])
            captions.append("Small marks are people; large ones are means with 95 % intervals.")
    for (sample, contrast, masks), test in zip(curves, document["cluster_tests"], strict=True):
        found = zip(masks, test["clusters"], strict=True)
        passing = [mask for mask, cluster in found if cluster["p_adjusted"] <= _ALPHA]
        draw = _draw_curves if len(sample.axes) == 1 else _draw_map
        panels.append(partial(draw, sample, contrast, passing, _cluster_title(test)))
        captions += ["Bands are standard errors."] * (draw is _draw_curves)
        captions.append(f"Marked clusters have a corrected p up to {_ALPHA}.")
    if len(panels) > _MOST_PANELS:
        captions.append(f"These are the first {_MOST_PANELS} of {len(panels)} panels.")
    panels = panels[:_MOST_PANELS]
    columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    rows = math.ceil(len(panels) / columns)
    with matplotlib.rc_context(MATPLOTLIB):
        figure = Figure(figsize=(1 + 4.4 * columns, 0.4 + 3.6 * rows), layout="constrained")
        firsts: dict[str, Axes] = {}
        for index, panel in enumerate(panels, 1):
            panel(axes := figure.add_subplot(rows, columns, index))
            # One quantity gets one scale.
            if axes.get_legend() and firsts.setdefault(axes.get_ylabel(), axes) is not axes:
                axes.sharey(firsts[axes.get_ylabel()])
                axes.autoscale(axis="y")
        caption = textwrap.fill(" ".join(dict.fromkeys(captions)), 70 * columns)
        figure.supxlabel(caption, fontsize=9, color=GREY)
    return figure


def save(figure: Figure, path: Path) -> None:
    with matplotlib.rc_context(MATPLOTLIB), warnings.catch_warnings():
        # A name in another script, or a very long one, spoils a label and no more.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not|constrained_layout")
        figure.savefig(path, dpi=150)


def _is_of(row: Json, sample: Sample) -> bool:
    return bool(row["feature"] == sample.feature)


def _quantity(sample: Sample) -> str:
    return ", ".join(filter(None, [CORE_FEATURES.get(sample.feature, sample.feature), sample.unit]))


def _legend(axes: Axes, handles: list[Any], names: list[str]) -> None:
    axes.legend(handles, names)  # Given so, a name that starts with "_" is kept.


def _value_panels(sample: Sample, tests: list[Json]) -> Iterator[Panel]:
    """Put the first factor along x and the second across panels, and average over the others."""
    names = list(sample.factors)
    others = tuple(range(3, sample.values.ndim))
    counts = np.isfinite(sample.values).sum(others)
    values = np.nansum(sample.values, others) / np.where(counts, counts, np.nan)
    if len(names) < 2:
        title = ""
        if len(tests) == 1:
            title = f"g = {tests[0]['hedges_g']:.2f}, corrected {_p(tests[0]['p_adjusted'])}"
        yield partial(_draw_values, sample, values, title)
        return
    averaged = f"\nmean over {', '.join(names[2:])}" * bool(others)
    for index, level in enumerate(sample.factors[names[1]]):
        yield partial(_draw_values, sample, values[:, :, index], f"{names[1]} {level}{averaged}")


def _draw_values(sample: Sample, values: NDArray, title: str, axes: Axes) -> None:
    """Draw values of shape (people,) or (people, levels)."""
    factor, levels = next(iter(sample.factors.items()), ("", []))
    n_groups, handles, names = len(sample.groups), [], []
    for index, (group, rows) in enumerate(sample.groups.items()):
        own = values[rows].reshape(len(rows), -1)
        width = 0.7 / n_groups if levels else 0.7
        x = np.arange(len(levels)) + width * (index - (n_groups - 1) / 2) if levels else [index]
        colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
        spread = np.add.outer(width * np.linspace(-0.3, 0.05, len(rows)), x)
        joined = "-" if len(levels) == 2 else ""
        look = {"color": colour, "marker": marker}
        axes.plot(spread.T, own.T, ls=joined, lw=0.4, ms=3, alpha=0.45, **look)  # type: ignore[arg-type]
        margin = stats.t.isf(_ALPHA / 2, len(own) - 1) * own.std(axis=0, ddof=1) / len(own) ** 0.5
        beside = np.add(x, 0.22 * width)
        handles.append(axes.errorbar(beside, own.mean(axis=0), margin, ls="", capsize=3, **look))  # type: ignore[arg-type]
        names.append(f"{group} (n = {len(rows)})" if group else f"n = {len(rows)}")
    ticks = levels or [name.replace(" (n", "\n(n") for name in names]
    is_crowded = len(ticks) * max(len(line) for t in ticks for line in t.split("\n")) > 44
    axes.set_xticks(range(len(ticks)), ticks, rotation=40 * is_crowded)
    if is_crowded:
        for tick in axes.get_xticklabels():
            tick.set(horizontalalignment="right", rotation_mode="anchor")
    axes.set(xlim=(-0.6, len(ticks) - 0.4), xlabel=factor, ylabel=_quantity(sample), title=title)
    if levels:
        _legend(axes, handles, names)


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _cluster_title(test: Json) -> str:
    found = f"corrected {_p(test['p_adjusted'])}" if test["clusters"] else "no cluster"
    return textwrap.fill(", ".join([*test["where"].values(), found]), 52)


def _draw_curves(
    sample: Sample, contrast: Contrast, masks: list[NDArray], title: str, axes: Axes
) -> None:
    ((name, ticks),) = sample.axes.items()
    handles, names = [], []
    for index, side in enumerate((contrast.a, contrast.b)):
        mean, error = side.mean(axis=0), side.std(axis=0, ddof=1) / len(side) ** 0.5
        axes.fill_between(ticks, mean - error, mean + error, color=_COLOURS[index], alpha=0.2, lw=0)
        handles += axes.plot(ticks, mean, _LINES[index], color=_COLOURS[index], lw=1.4)
        names.append(f"{contrast.names[index]} (n = {len(side)})")
    edges = np.concatenate([ticks[:1], np.convolve(ticks, [0.5, 0.5], "valid"), ticks[-1:]])
    for mask in masks:
        inside = np.flatnonzero(mask)
        axes.axvspan(edges[inside[0]], edges[inside[-1] + 1], color=GRID, zorder=0)
    axes.set(xlabel=_AXES.get(name, name), ylabel=_quantity(sample), title=title)
    _legend(axes, handles, names)


def _draw_map(
    sample: Sample, contrast: Contrast, masks: list[NDArray], title: str, axes: Axes
) -> None:
    """Draw the difference over two axes, with time along x, averaged over any further ones."""
    further = tuple(range(2, len(sample.axes)))
    difference = np.ma.masked_invalid(contrast.a.mean(axis=0) - contrast.b.mean(axis=0))
    difference = difference.mean(axis=further) if further else difference
    inside = np.any([np.zeros_like(contrast.a[0], bool), *masks], axis=0).any(axis=further)
    (y_name, y), (x_name, x) = list(sample.axes.items())[:2]
    if y_name.startswith("time"):
        x_name, x, y_name, y, difference, inside = y_name, y, x_name, x, difference.T, inside.T
    limit = float(np.abs(difference).max()) or 1.0
    mesh = axes.pcolormesh(
        x, y, difference, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
    )
    if inside.any() and not inside.all():
        axes.contour(x, y, inside, [0.5], colors=INK, linewidths=1.2)
    axes.figure.colorbar(mesh, ax=axes, label=_quantity(sample))
    axes.set(xlabel=_AXES.get(x_name, x_name), ylabel=_AXES.get(y_name, y_name))
    axes.set_title(" minus ".join(contrast.names) + "\n" + title)


def _draw_ratios(rows: list[Json], axes: Axes) -> None:
    names = [", ".join([f"{r['patient']} / {r['control']}", *r["where"].values()]) for r in rows]
    ratios = np.array([row["ratio"] for row in rows], float)
    axes.axvline(1, color=GREY, lw=1)
    axes.hlines(range(len(rows)), 1, ratios, color=_COLOURS[1], lw=1)
    axes.plot(ratios, range(len(rows)), "o", color=_COLOURS[1])
    axes.set_yticks(range(len(rows)), names)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Patient over control")
    axes.set_xlim(0, 1.1 * np.nanmax([2.0, *ratios]))
    axes.set_title(CORE_FEATURES.get(feature := str(rows[0]["feature"]), feature))
