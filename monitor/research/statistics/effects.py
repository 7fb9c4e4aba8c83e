"""The t statistic of a difference, and effect sizes with their 95 % intervals."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

ALPHA = 0.05
# A spread below this share of the values' size is rounding: stored arrays have 7 digits.
FLAT = 1e-7
# Past this noncentrality only the variance is in doubt, and the exact distributions fail.
_HUGE = 1e6
Interval = tuple[float, float]


def t_values(a: NDArray, b: NDArray | None = None, axis: int = 0) -> NDArray[np.float64]:
    """Give Welch's t, or without `b` the t of `a` against zero.

    Where nothing varies it is 0 if the means are equal, and otherwise very large but finite.
    """
    difference, variance = a.mean(axis), a.var(axis, ddof=1) / a.shape[axis]
    if b is not None:
        difference = difference - b.mean(axis)
        variance = variance + b.var(axis, ddof=1) / b.shape[axis]
    floor = FLAT * np.abs(difference) + np.finfo(float).tiny
    return difference / np.maximum(np.sqrt(variance), floor)


def describe(a: NDArray, b: NDArray, is_paired: bool) -> dict[str, object] | None:
    """Give the difference of the means with its t test, and Hedges' g; None if nothing varies.

    Paired, g is in standard deviations of the differences. Its interval is that of the
    population's standardised difference, from the noncentral t distribution.
    """
    difference = float(a.mean() - b.mean())
    if is_paired:
        df = pooled_df = len(a) - 1.0
        spread, root_n = float((a - b).std(ddof=1)), math.sqrt(len(a))
    else:
        pooled_df = len(a) + len(b) - 2.0
        spread = math.sqrt((len(a) * a.var() + len(b) * b.var()) / pooled_df)
        root_n = (1 / len(a) + 1 / len(b)) ** -0.5
    if spread <= FLAT * max(np.abs(a).max(), np.abs(b).max()):
        return None
    error = spread / root_n
    if not is_paired:
        shares = np.array([a.var(ddof=1) / len(a), b.var(ddof=1) / len(b)])
        error = math.sqrt(shares.sum())
        df = float(1 / ((shares / shares.sum()) ** 2 / [len(a) - 1, len(b) - 1]).sum())
    margin = error * float(special.stdtrit(df, 1 - ALPHA / 2))
    d = difference / spread
    t = abs(d) * root_n
    if t**2 > _HUGE:
        low, high = (t * math.sqrt(share) for share in _variance_ratios(pooled_df))
    else:
        low, high = _noncentralities(lambda shift: special.nctdtr(pooled_df, shift, t), t, -10.0)
    return {
        "difference": difference,
        "difference_ci": (difference - margin, difference + margin),
        "hedges_g": d * (1 - 3 / (4 * pooled_df - 1)),
        "hedges_g_ci": tuple(sorted(math.copysign(1, d) * end / root_n for end in (low, high))),
        "t": difference / error,
        "df": df,
        "p_value": float(2 * special.stdtr(df, -abs(difference / error))),
    }


def eta_squared_interval(f: float, df1: float, df2: float, n_scores: float) -> Interval:
    """Give the interval of partial eta squared, from the noncentral F distribution.

    `n_scores` is the number of people times the independent contrasts of each.
    """
    if f * df1 > _HUGE:
        low, high = (f * df1 * share for share in _variance_ratios(df2))
    else:
        low, high = _noncentralities(lambda shift: special.ncfdtr(df1, df2, shift, f), f * df1, 0.0)
    return low / (low + n_scores), high / (high + n_scores)


def _variance_ratios(df: float) -> list[float]:
    """Give the middle 95 % of an estimated variance over the true one."""
    return [float(special.chdtri(df, share) / df) for share in (1 - ALPHA / 2, ALPHA / 2)]


def _noncentralities(cdf: Callable[[float], float], guess: float, start: float) -> Interval:
    """Find the shifts that put the observed statistic at either end of their middle 95 %."""

    def excess(shift: float, share: float) -> float:
        found = cdf(shift)  # SciPy gives NaN far out in a tail.
        return (float(shift < guess) if math.isnan(found) else found) - share

    stop = 10 * guess + 100
    low, high = (
        optimize.brentq(excess, start, stop, (share,), xtol=1e-8)
        if excess(start, share) > 0
        else start
        for share in (1 - ALPHA / 2, ALPHA / 2)
    )
    return low, high
