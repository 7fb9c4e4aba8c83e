"""Replace a pulse's artifact by a line."""

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.mains import HUM_FIT_S, hum_model
from monitor.core.numerics.sampling import Window


def bridged_samples(span_s: Window, sfreq: float) -> tuple[int, int]:
    """Give the samples, counted from the pulse, that a bridge's two ends stand on."""
    return min(-1, round(span_s[0] * sfreq)), max(1, round(span_s[1] * sfreq))


def bridged_span(pulse: int, span_s: Window, sfreq: float, length: int) -> slice:
    """Give what a pulse's bridge covers of `length` samples: two at least, or none."""
    before, after = (pulse + end for end in bridged_samples(span_s, sfreq))
    left, right = max(0, before), min(length - 1, after)
    return slice(left, right + 1) if left < right else slice(0, 0)


def bridge(
    data: NDArray[np.float64],
    pulse: int,
    span_s: Window,
    sfreq: float,
    mains_hz: tuple[float, ...],
) -> None:
    """Bridge one pulse in place.

    The hum is carried across, since a hole in it is a transient that no notch removes.
    """
    before, after = (pulse + end for end in bridged_samples(span_s, sfreq))
    covered = bridged_span(pulse, span_s, sfreq, data.shape[1])
    left, right = covered.start, covered.stop - 1
    if left >= right:
        return
    span, n_fitted = data[:, covered], min(left, round(HUM_FIT_S * sfreq))
    hum = np.zeros_like(span)
    if n_fitted >= sfreq / 10:  # Less could not tell 50 from 60 Hz.
        fit, waves = hum_model(mains_hz, sfreq, n_fitted, n_fitted + span.shape[1])
        hum = (data[:, left - n_fitted : left] @ fit)[:, 1:] @ waves[1:, n_fitted:]
    # At a stretch's edge there is only one clean end to stand on.
    start, end = (span - hum)[:, [0 if left == before else -1, -1 if right == after else 0]].T
    fraction = np.arange(span.shape[1]) / (right - left)
    span[:] = start[:, None] + (end - start)[:, None] * fraction + hum
