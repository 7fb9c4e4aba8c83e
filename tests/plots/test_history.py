"""The patient's figure loses no peak, bridges no gap, and keeps text as text."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from monitor.core.forecast import Forecast, State
from monitor.plots.history import Record, history_figure
from monitor.plots.thinning import Groups

START = datetime(2025, 1, 1, tzinfo=UTC)


def figure(times_s, values, feature="rpci"):
    columns = {"series": 1, "block": range(len(values)), "time_s": START.timestamp() + times_s}
    columns |= {"feature": feature, "value": values, "se": 0.01, "chance": np.nan}
    end = START + timedelta(seconds=float(times_s[-1]))
    record = Record(
        ZoneInfo("Asia/Kolkata"), START, end, end, pd.DataFrame(columns), {1: ""}, {}, []
    )
    drawn = history_figure(record)
    json.dumps(drawn, allow_nan=False)
    return drawn, {trace["name"]: trace for trace in drawn["data"]}


@given(st.integers(0, 2**32 - 1), st.integers(1, 3000), st.integers(1, 50))
def test_each_dropped_value_lies_between_two_kept_ones_within_a_column(seed, count, columns):
    rng = np.random.default_rng(seed)
    times, values = np.cumsum(rng.pareto(2, count) + 0.01), rng.standard_cauchy(count)
    kept = Groups.of(times, times[-1], columns).extremes(values)
    is_near = np.abs(times[:, None] - times[kept]) <= times[-1] / columns
    assert np.all(np.where(is_near, values[kept], -np.inf).max(axis=1) >= values)
    assert np.all(np.where(is_near, values[kept], np.inf).min(axis=1) <= values)
    assert len(kept) <= 2 * (columns + 1)


def test_a_year_keeps_its_peaks_and_its_outage():
    times_s = np.delete(600.0 * np.arange(52_560), slice(20_000, 21_000))
    values = np.random.default_rng(0).normal(0.3, 0.02, len(times_s))
    values[[144, 40_000]] = 0.9, -0.2
    drawn, traces = figure(times_s, values)
    points = dict(zip(traces["Value"]["y"], traces["Value"]["x"], strict=True))
    assert len(points) < 600
    assert (points[0.9], min(points)) == ("2025-01-02T05:30:00", -0.2)
    assert traces["Value ± error"]["y"].count(None) == 2
    assert any("highest and lowest" in note for note in drawn["notes"])


def test_a_year_of_forecasts_keeps_its_peak_and_an_hour_without_one():
    hour, chances = timedelta(hours=1), np.random.default_rng(0).uniform(0.01, 0.02, 8760).tolist()
    chances[100], chances[5000] = 0.4, None
    forecasts = [
        Forecast(START + i * hour, START + (i + 1) * hour, State.NOT_RAISED, chance, 0.01)
        for i, chance in enumerate(chances)
    ]
    end, nothing = forecasts[-1].end, pd.DataFrame(columns=["feature"])
    drawn = history_figure(
        Record(ZoneInfo("UTC"), START, end, end, nothing, {}, {"m": forecasts}, [])
    )
    (trace,) = (each for each in drawn["data"] if each["name"] == "Forecast")
    times = [datetime.fromisoformat(each + "Z") for each in trace["x"]]
    gap = trace["y"].index(None)
    assert len(times) < 1100
    assert times[trace["y"].index(0.4)] == forecasts[100].time
    assert times[gap - 1 : gap + 2] == [forecasts[5000].time] * 2 + [forecasts[5000].end]
    assert times[-1] == end


def test_an_imported_name_is_no_markup():
    drawn, _ = figure(np.array([60.0]), [0.3], "<a href='x'>%{y}")
    assert drawn["layout"]["annotations"][-1]["text"] == "&lt;a href='x'&gt;&#37;{y}"
