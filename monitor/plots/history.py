"""A patient's risk, features, attacks and nights on one time axis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from monitor.core.diary import Attack
from monitor.core.forecast import STATE_WORDS, Forecast, State
from monitor.core.measurement import CORE_FEATURES
from monitor.core.text import listing
from monitor.plots.style import (
    AXIS,
    GREY,
    INK,
    LEVEL,
    PALETTE,
    RAISED,
    Json,
    layout,
    plain,
    see_through,
)
from monitor.plots.thinning import Groups

NIGHT = time(22), time(7)
_NIGHTS_DRAWN_DAYS = 62  # Beyond this they would be a grey wash.
_COLUMNS, _MOST_FEATURES = 250, 8
_LEADING = (*CORE_FEATURES, "late_response_ratio", "mep_amplitude_uv", "gmfp_peak_uv", "n100_uv")
_SYMBOLS = ["circle", "square", "diamond", "cross", "x", "star", "triangle-up"]
_RISK_PX, _FEATURE_PX, _TITLE_PX, _TICKS_PX = 140, 100, 28, 40
_WHEN = "%{x|%a %-d %b %Y, %H:%M}"
_Span = tuple[datetime, datetime]


@dataclass(frozen=True)
class Record:
    """What is known of a patient from `start` to `end`."""

    zone: ZoneInfo
    start: datetime
    end: datetime
    now: datetime
    values: pd.DataFrame  # With series, block, time_s, feature, value, se and chance.
    series: dict[int, str]  # The name of each, whether or not it has a value in this span.
    forecasts: dict[str, list[Forecast]]  # By model.
    attacks: Sequence[Attack]


def history_figure(record: Record, first: str | None = None) -> Json:
    """Give Plotly's `data` and `layout`, `notes` on what it leaves out, and all `features`.

    The feature `first` is drawn at the top, even if there is no room for all.
    """
    present = set(record.values["feature"])
    names = [name for name in _LEADING if name in present] + sorted(present - {*_LEADING})
    choice = names if len(names) > _MOST_FEATURES else []
    return _Drawing(record, sorted(names, key=lambda name: name != first)).finish() | {
        "features": choice
    }


class _Drawing:
    def __init__(self, record: Record, features: list[str]) -> None:
        self._record, self._span_s = record, (record.end - record.start).total_seconds()
        self._data: list[Json] = []
        self._panels: list[tuple[str, int, Json]] = []  # Title, height and axis of each.
        self._in_legend: set[str] = set()
        self._notes: dict[str, None] = {}
        self._n_upper = max(len(record.forecasts), 1)
        for model, forecasts in record.forecasts.items():
            self._draw_risk(f"Chance of an onset: {plain(model)}", forecasts)
        if not record.forecasts:
            self._draw_risk("Chance of an onset", [])
        self._draw_features(features)

    def _draw_risk(self, title: str, forecasts: list[Forecast]) -> None:
        record = self._record
        peak = max((max(f.probability or 0, f.base_rate or 0) for f in forecasts), default=0)
        top = 1.3 * peak or 1.0
        ticks = {"tickformat": "~%", "showticklabels": bool(peak), "showgrid": bool(peak)}
        self._panels.append((title, _RISK_PX, {"range": [0, top], **ticks}))
        known = _spans(f for f in forecasts if f.state is not State.NO_DATA)
        edges = [record.start, *(edge for span in known for edge in span), record.now]
        unknown = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
        learning = _spans(f for f in forecasts if f.state is State.LEARNING)
        for name, spans, pattern in (
            ("No forecast", unknown, "/"),
            (STATE_WORDS[State.LEARNING].capitalize(), learning, "."),
        ):
            hatch = {"shape": pattern, "fgcolor": "#A9B1BA", "bgcolor": "#FFFFFF", "size": 7}
            self._draw_boxes(name, spans, 0, top, fillpattern=hatch | {"solidity": 0.2})
        raised = _spans(f for f in forecasts if f.state is State.RAISED)
        self._draw_boxes("Risk window", raised, 0.96 * top, top, fillcolor=RAISED)
        self._draw_steps("Usual risk", forecasts, "base_rate", color=GREY, dash="dash", width=1.3)
        self._draw_steps("Forecast", forecasts, "probability", color=INK, width=1.5)
        self._draw_attacks(0.87 * top)

    def _draw_boxes(
        self, name: str, spans: list[_Span], low: float, high: float, **look: Any
    ) -> None:
        x = [each for a, b in self._local_spans(spans) for each in (a, a, b, b, a, None)]
        y = [low, high, high, low, low, None] * len(spans)
        # An outline keeps a short window visible on a long axis.
        line = {"width": 1, "color": look["fillcolor"]} if "fillcolor" in look else {"width": 0}
        self._add(name, x, y, mode="lines", fill="toself", line=line, hoverinfo="skip", **look)

    def _draw_steps(self, name: str, forecasts: list[Forecast], field: str, **line: Any) -> None:
        known = [each for each in forecasts if getattr(each, field) is not None]
        if not known:
            return
        starts, ends, values = np.transpose(
            [(each.time.timestamp(), each.end.timestamp(), getattr(each, field)) for each in known]
        )
        is_kept = np.zeros(len(known), bool)
        is_kept[Groups.of(starts, self._span_s, 2 * _COLUMNS).extremes(values)] = True
        times: list[float] = []
        heights: list[float | None] = []
        for run in np.split(np.arange(len(known)), np.flatnonzero(starts[1:] != ends[:-1]) + 1):
            is_kept[run[[0, -1]]] = True
            kept = run[is_kept[run]]
            times += [*starts[kept], ends[run[-1]], ends[run[-1]]]
            heights += [*values[np.r_[kept, run[-1]]].round(5).tolist(), None]
        hover = f"{_WHEN}<br>{name}: %{{y:.1%}}<extra></extra>"
        x = self._local(times)
        self._add(name, x, heights, mode="lines", line=line | {"shape": "hv"}, hovertemplate=hover)

    def _draw_attacks(self, height: float) -> None:
        record = self._record
        seen = [a for a in record.attacks if a.latest >= record.start and a.earliest <= record.end]
        for name, is_timed, symbol, when in (
            ("Attack", True, "triangle-down", _WHEN),
            ("Attack, time unknown", False, "triangle-down-open", "%{x|%a %-d %b %Y}"),
        ):
            own = [attack for attack in seen if (attack.earliest == attack.latest) == is_timed]
            x = self._local([(a.earliest.timestamp() + a.latest.timestamp()) / 2 for a in own])
            look = {"marker": {"symbol": symbol, "size": 10, "color": INK}, "mode": "markers"}
            hover = f"{when}<br>{name}<extra></extra>"
            self._add(name, x, [height] * len(x), hovertemplate=hover, **look)

    def _draw_features(self, names: list[str]) -> None:
        by_feature = dict(list(self._record.values.groupby("feature")))
        if left := names[_MOST_FEATURES:]:
            self._notes[f"Not drawn, for lack of room: {listing(left)}."] = None
        if not names:
            self._notes["No block in this span has a usable value."] = None
        levels = self._levels()
        for name in names[:_MOST_FEATURES]:
            title = plain(CORE_FEATURES.get(name, name)) + ", rad²" * (name == "phase_variance")
            self._panels.append((title, _FEATURE_PX, {"nticks": 5}))
            for series, values in by_feature[name].groupby("series"):
                self._draw_series(series, values.sort_values("time_s"))
                if (series, name) in levels:
                    self._draw_level(np.array(levels[series, name], float).T)

    def _levels(self) -> dict[tuple[int, str], list[tuple[float, float, float]]]:
        """Give each feature's level by the model that tracks it most often."""
        found: dict[tuple[int, str], list[tuple[float, float, float]]] = {}
        for forecasts in sorted(self._record.forecasts.values(), key=len):
            own: dict[tuple[int, str], list[tuple[float, float, float]]] = {}
            for forecast in forecasts:
                time_s = forecast.time.timestamp()
                for level in forecast.levels:
                    point = time_s, level.value, level.sd
                    own.setdefault((level.series, level.feature), []).append(point)
            found |= own
        return found

    def _draw_series(self, series: int, values: pd.DataFrame) -> None:
        names = self._record.series
        place = list(names).index(series)
        colour, symbol = PALETTE[place % len(PALETTE)], _SYMBOLS[place % len(_SYMBOLS)]
        times, value, se, chance = values[["time_s", "value", "se", "chance"]].to_numpy(float).T
        groups = Groups.of(times, self._span_s, _COLUMNS)
        if groups.is_thinned:
            note = "Values that lie too close to tell apart are drawn as their highest and lowest."
            self._notes[note] = None
        self._draw_band("Chance ± error", groups, times, chance, se, see_through(GREY, 0.16))
        self._draw_line("Chance level", groups, times, chance, color=GREY, width=1, dash="dot")
        self._draw_band("Value ± error", groups, times, value, se, see_through(colour, 0.18))
        kept = groups.extremes(value)
        errors = [f" ± {each:.2g}" if np.isfinite(each) else "" for each in se[kept]]
        name = plain(names[series]) if len(names) > 1 else "Value"
        self._add(
            name,
            self._local(times[kept]),
            value[kept].tolist(),
            mode="markers",
            marker={"color": colour, "symbol": symbol, "size": 3.5 if len(kept) > 150 else 6},
            customdata=values["block"].to_numpy()[kept].tolist(),
            text=errors,
            hovertemplate=f"{_WHEN}<br>{name}: %{{y:.4~g}}%{{text}}<extra></extra>",
        )

    def _draw_level(self, columns: NDArray) -> None:
        times, value, sd = columns
        groups = Groups.of(times, self._span_s, 2 * _COLUMNS)
        name = "Tracked level ± sd"
        self._notes["The tracked level leaves out the daily rhythm."] = None
        self._draw_line(name, groups, times, value, color=LEVEL, width=1.8)
        self._draw_band(name, groups, times, value, sd, see_through(LEVEL, 0.14))

    def _draw_line(
        self, name: str, groups: Groups, times: NDArray, values: NDArray, **line: Any
    ) -> None:
        heights = groups.mean(values)
        runs = groups.runs(np.isfinite(heights))
        x, y = self._joined(groups.mean(times), [(run, heights[run]) for run in runs])
        self._add(name, x, y, mode="lines", line=line, hoverinfo="skip")
        # A line needs two points.
        lone = [run[0] for run in runs if len(run) == 1]
        dash = {"symbol": "line-ew-open", "size": 8, "color": line["color"]}
        x, y = self._local(groups.mean(times)[lone]), heights[lone].tolist()
        self._add(name, x, y, mode="markers", marker=dash, hoverinfo="skip")

    def _draw_band(
        self, name: str, groups: Groups, times: NDArray, middle: NDArray, half: NDArray, fill: str
    ) -> None:
        """Its outline makes the band of a lone value an error bar."""
        low, high = groups.lowest(middle - half), groups.highest(middle + half)
        outlines = [
            (np.r_[run, run[::-1]], np.r_[high[run], low[run[::-1]]])
            for run in groups.runs(np.isfinite(low))
        ]
        x, y = self._joined(groups.mean(times), outlines)
        look = {"fill": "toself", "fillcolor": fill, "line": {"color": fill, "width": 1.5}}
        self._add(name, x, y, mode="lines", hoverinfo="skip", **look)

    def _joined(self, times: NDArray, pieces: list[tuple[NDArray, NDArray]]) -> tuple[list, list]:
        """Make one trace of pieces, each given as places among `times` and heights."""
        labels = self._local(times)
        x = [each for places, _ in pieces for each in (*(labels[i] for i in places), None)]
        return x, [each for _, heights in pieces for each in (*heights.tolist(), None)]

    def _add(self, name: str, x: list, y: list, **trace: Any) -> None:
        """Add a trace, unless it is empty, to the newest panel."""
        if not x:
            return
        number = len(self._panels)
        axes = {"xaxis": "x" if number <= self._n_upper else "x2", "yaxis": f"y{_suffix(number)}"}
        legend = {"name": name, "showlegend": name not in self._in_legend}
        self._data.append({"x": x, "y": y} | axes | legend | trace)
        self._in_legend.add(name)

    def _local(self, times_s: Any) -> list[str]:
        """Write times as the patient's clock shows them: Plotly knows no time zones."""
        moments = pd.to_datetime(np.rint(times_s).astype("int64"), unit="s", utc=True)
        local = moments.tz_convert(self._record.zone).tz_localize(None)
        return np.datetime_as_string(local.to_numpy(), "s").tolist()

    def _local_spans(self, spans: list[_Span]) -> list[tuple[str, str]]:
        edges = self._local([edge.timestamp() for span in spans for edge in span])
        return list(zip(edges[::2], edges[1::2], strict=True))

    def _shades(self) -> list[Json]:
        """Shade nights and risk windows through all panels. One path draws quicker than many."""
        record, zone = self._record, self._record.zone
        first, n_days = record.start.astimezone(zone).date(), (record.end - record.start).days
        days = [first + timedelta(day) for day in range(-1, n_days + 3)]
        if n_days > _NIGHTS_DRAWN_DAYS:
            days = []
            self._notes[f"Nights are drawn on spans of up to {_NIGHTS_DRAWN_DAYS} days."] = None
        nights = [
            (datetime.combine(day, NIGHT[0], zone), datetime.combine(following, NIGHT[1], zone))
            for day, following in pairwise(days)
        ]
        everything = sorted((f for own in record.forecasts.values() for f in own), key=_start)
        raised = _spans(f for f in everything if f.state is State.RAISED)
        night = f"Night, {NIGHT[0]:%H:%M} to {NIGHT[1]:%H:%M}"
        return [
            {
                "type": "path",
                "path": "".join(
                    f"M{a},0L{a},1L{b},1L{b},0Z".replace("T", "_")
                    for a, b in self._local_spans(spans)
                ),
                "yref": "paper",
                "layer": "below",
                "fillcolor": fill,
                "line": {"width": 0},
                "name": name,
                "showlegend": bool(name),
            }
            for name, spans, fill in (
                (night, nights, "rgba(60,80,120,0.07)"),
                ("", raised, see_through("#E69F00", 0.2)),
            )
            if spans
        ]

    def finish(self) -> Json:
        has_lower = len(self._panels) > self._n_upper
        total = sum(height + _TITLE_PX for _, height, _ in self._panels) + _TICKS_PX * has_lower
        axes, titles, used = {}, [], 0
        for number, (title, height, axis) in enumerate(self._panels, 1):
            used += _TITLE_PX + _TICKS_PX * (number == self._n_upper + 1)
            top, used = 1 - used / total, used + height
            place = {"domain": [1 - used / total, top], "fixedrange": True}
            anchor = {"anchor": "x" if number <= self._n_upper else "x2"}
            axes[f"yaxis{_suffix(number)}"] = AXIS | axis | place | anchor
            titles.append(
                {"text": title, "x": 0, "y": top, "xref": "paper", "yref": "paper"}
                | {"xanchor": "left", "yanchor": "bottom", "showarrow": False}
                | {"font": {"size": 14, "weight": 600}}
            )
        (extent,) = self._local_spans([(self._record.start, self._record.end)])
        x = AXIS | {"type": "date", "range": extent, "showgrid": False, "showline": True}
        x |= {"ticks": "outside", "tickcolor": GREY, "tickformatstops": _TICK_FORMATS}
        axes["xaxis"] = x | {"anchor": f"y{_suffix(self._n_upper)}"}
        if has_lower:
            axes["xaxis2"] = x | {"anchor": f"y{len(self._panels)}", "matches": "x"}
        figure = layout(total + 120, annotations=titles, shapes=self._shades(), **axes)
        # Room for two lines of ticks. Where a margin must grow, Plotly draws twice.
        figure["margin"]["b"] = 56
        # Nothing can be hidden by a stray touch.
        figure["legend"] |= {"itemclick": False, "itemdoubleclick": False, "font": {"size": 12}}
        return {"data": self._data, "layout": figure, "notes": list(self._notes)}


_TICK_FORMATS = [
    {"dtickrange": [None, 59_000], "value": "%H:%M:%S\n%-d %b"},
    {"dtickrange": [59_000, 86_399_000], "value": "%H:%M\n%a %-d %b"},
    {"dtickrange": [86_399_000, None], "value": "%-d %b\n%Y"},
]


def _suffix(number: int) -> str:
    return str(number) * (number > 1)


def _start(forecast: Forecast) -> datetime:
    return forecast.time


def _spans(forecasts: Iterable[Forecast]) -> list[_Span]:
    """Join the horizons that touch or overlap."""
    spans: list[_Span] = []
    for forecast in forecasts:
        if spans and forecast.time <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(spans[-1][1], forecast.end)
        else:
            spans.append((forecast.time, forecast.end))
    return spans
