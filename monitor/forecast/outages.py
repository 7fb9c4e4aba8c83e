"""Tell when the features are fresh, and when those that a forecast leans on have been lost."""

from dataclasses import dataclass

import numpy as np

from monitor.core.settings.model import Tracking
from monitor.forecast.fit import Fit
from monitor.forecast.hours import Hours, Mask
from monitor.forecast.outcomes import last_before
from monitor.forecast.readings import Readings, Source

_LEAST_SWAY = 0.1  # In log odds for one standard deviation.


@dataclass(frozen=True)
class Supply:
    """Arrays with an entry for each of some times."""

    is_fresh: Mask
    in_outage: Mask  # What the forecast leans on was lost of late.
    newest: Hours  # The last value; if only some features are lost, the last of those.
    is_final: Mask  # Nothing is known to follow that value.

    @classmethod
    def at(
        cls, times: Hours, readings: dict[Source, Readings], fit: Fit, settings: Tracking
    ) -> "Supply":
        trackers = {tracker.source: tracker for tracker in fit.trackers}
        sources, sways = list(trackers | readings), fit.sways
        newest = np.full((len(sources), len(times) + 1), -np.inf)
        limits = np.full((len(sources), 1), settings.stale_hours)
        for row, source in enumerate(sources):
            ends = [readings[source].ends] if source in readings else []
            if tracker := trackers.get(source):
                ends.append(np.array([tracker.newest]))
                limits[row] = tracker.stale_hours(settings)
            newest[row] = last_before(np.sort(np.hstack(ends)), np.append(times + 0.01, np.inf))
        newest, final = newest[:, :-1], newest[:, -1:]
        overdue = times - newest - limits
        counts = np.array([source in sways for source in sources], bool)[:, None]
        used, lost = counts & (overdue < 0), counts & (overdue >= 0)
        lost &= overdue < 24 * settings.outage_days
        kept, gone = (np.array([sways.get(s, 0.0) for s in sources]) @ x for x in (used, lost))
        in_part = used.any(axis=0) & (gone > np.maximum(kept, _LEAST_SWAY))
        last, ever = (
            np.where(lost | ~in_part, each, -np.inf).max(axis=0, initial=-np.inf)
            for each in (newest, final)
        )
        in_outage = in_part | (lost.any(axis=0) & ~used.any(axis=0))
        return cls((overdue < 0).any(axis=0) & ~in_part, in_outage, last, last == ever)
