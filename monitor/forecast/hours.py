"""Time as hours since 1970, and the local calendar of forecasts."""

from collections.abc import Iterable
from datetime import date, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from monitor.core.diary import extent

Hours = NDArray[np.float64]


def to_hours(moments: Iterable[datetime]) -> Hours:
    return np.array([moment.timestamp() / 3600 for moment in moments])


def midnight(day: date, zone: ZoneInfo) -> datetime:
    return extent(day, zone)[0]


def horizon_edges(first: datetime, last: datetime, horizon: str, zone: ZoneInfo) -> list[datetime]:
    """Give the local hours or midnights that bound every horizon from `first` to `last`."""
    top, bottom = first.astimezone(zone).date(), last.astimezone(zone).date()
    days = [midnight(top + timedelta(days=day), zone) for day in range((bottom - top).days + 2)]
    edges = days
    if horizon == "hour":  # A day has 23 or 25 hours when the clocks change.
        edges = [
            start + timedelta(hours=hour)
            for start, end in pairwise(days)
            for hour in range((end - start) // timedelta(hours=1))
        ] + days[-1:]
    return edges[: sum(edge <= last for edge in edges) + 1]


def daily_rhythm(hours: Hours, zone: ZoneInfo) -> NDArray[np.float64]:
    """Give the local clock's first two harmonics, as (times, 4)."""
    local = pd.to_datetime(np.round(hours * 3600).astype(np.int64), unit="s", utc=True)
    local = local.tz_convert(zone)
    angles = np.outer(local.hour + local.minute / 60, [1, 2]) * 2 * np.pi / 24
    return np.hstack([np.cos(angles), np.sin(angles)])
