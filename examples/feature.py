"""A toy feature: how far the average response swings. docs/contributing.md says how to add it."""

from monitor.core.block import Trials
from monitor.core.settings.analysis import Analysis, Results
from monitor.core.settings.loading import Range
from monitor.features.analyses.averages import of_average


class Swing(Analysis):
    """The average response from its lowest to its highest point, averaged over channels."""

    outputs = ("swing_uv",)
    window_s: Range = (0.0, 0.3)  # Each field is a key of the schedule's table.

    def measure(self, trials: Trials) -> Results:
        # The trials are in volts, and cut to the window. Paired polarities hold two responses each.
        microvolts = trials.data * 1e6 / trials.n_summed
        (swing,) = of_average(
            lambda average: [(average.max(axis=1) - average.min(axis=1)).mean()],
            microvolts,
            trials.run_length,
        )
        return {"swing_uv": swing}
