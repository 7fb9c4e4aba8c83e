"""A patient's features, risk and attacks on one time axis."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from monitor.core.diary import Attack
from monitor.core.forecast import STATE_WORDS, Forecast, State
from monitor.core.measurement import CORE_FEATURES

# These stay apart without colour vision.
_VALUE, _CHANCE, _RISK, _ATTACK = "#0072B2", "#777777", "#E69F00", "#000000"


def timeline(
    title: str,
    values: pd.DataFrame,
    forecasts: Sequence[Forecast],
    attacks: Sequence[Attack],
    zone: ZoneInfo,
) -> Figure:
    """Draw a panel for each core feature, and one for risk. Missing values stay gaps."""
    figure = Figure(figsize=(12, 9), layout="constrained")
    heights = [1] * len(CORE_FEATURES) + [1.6]
    *panels, risk = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    figure.suptitle(title, parse_math=False)
    for panel, (name, label) in zip(panels, CORE_FEATURES.items(), strict=True):
        _draw_feature(panel, values[values["feature"] == name])
        panel.set_ylabel(label + ", rad²" * (name == "phase_variance"))
    _draw_risk(risk, forecasts, attacks)
    for panel in (*panels, risk):
        _shade(panel, forecasts, State.RAISED, color=_RISK, alpha=0.25, label="risk window")
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0.005)
    for panel in (panels[0], risk):
        panel.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, borderaxespad=0
        )
    locator = dates.AutoDateLocator(tz=zone, interval_multiples=False)
    risk.xaxis.set(major_locator=locator, major_formatter=dates.DateFormatter("%d %b", tz=zone))
    risk.set_xlabel(f"Date ({zone.key})")
    return figure


def _draw_feature(panel: Axes, values: pd.DataFrame) -> None:
    times = dates.date2num(list(values["end"]))
    panel.errorbar(
        times,
        values["value"],
        values["se"],
        fmt=".",
        markersize=4,
        elinewidth=0.5,
        color=_VALUE,
        label="value ± standard error",
    )
    panel.plot(times, values["chance"], "_", markersize=3, color=_CHANCE, label="chance level")


def _draw_risk(panel: Axes, forecasts: Sequence[Forecast], attacks: Sequence[Attack]) -> None:
    edges = dates.date2num(
        [each.time for each in forecasts] + [each.end for each in forecasts[-1:]]
    )
    lines = [("probability", "forecast", _VALUE, "-"), ("base_rate", "usual risk", _CHANCE, "--")]
    for name, label, colour, style in lines if forecasts else ():
        heights = np.array([getattr(forecast, name) for forecast in forecasts], float)
        panel.stairs(heights, edges, baseline=None, color=colour, linestyle=style, label=label)
    onsets = dates.date2num([a.earliest + (a.latest - a.earliest) / 2 for a in attacks])
    top = panel.get_xaxis_transform()
    panel.plot(
        onsets, [0.96] * len(onsets), "v", ms=5, color=_ATTACK, transform=top, label="attack"
    )
    for state, hatch in ((State.LEARNING, "//"), (State.NO_DATA, "xx")):
        look = {"facecolor": "none", "edgecolor": "#BBBBBB", "hatch": hatch}
        _shade(panel, forecasts, state, label=STATE_WORDS[state], **look)
    panel.set(ylabel="Chance of an onset", ylim=(0, 1.15 * panel.get_ylim()[1]))
    panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _shade(panel: Axes, forecasts: Sequence[Forecast], state: State, **style: Any) -> None:
    for found, group in groupby(forecasts, lambda forecast: forecast.state):
        if found is state:
            run = list(group)
            panel.axvspan(*dates.date2num([run[0].time, run[-1].end]), linewidth=0, **style)
            style.pop("label", None)
