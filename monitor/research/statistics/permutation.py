"""Two-sided permutation tests: of single values, and of clusters along curves and in maps."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from monitor.research.statistics.effects import FLAT, t_values

PERMUTATIONS = 10_000
SEED = 0  # Fixed, so that the same data give the same p.
# The observed split comes up again in another order, and rounding must not rank it lower.
_TIE = 1e-9


class Permuted(NamedTuple):
    p: float
    permutations: int
    is_exact: bool


class Cluster(NamedTuple):
    mask: NDArray[np.bool_]
    mass: float  # The sum of its t values.
    p: float


def least_p(n_a: int, n_b: int, is_paired: bool) -> float:
    """Give the smallest p that so few people can reach."""
    return 2 / 2**n_a if is_paired else (1 + (n_a == n_b)) / math.comb(n_a + n_b, n_a)


def permutation_test(
    a: NDArray, b: NDArray, is_paired: bool, permutations: int = PERMUTATIONS
) -> Permuted:
    """Test |t| by flipping signs of differences, or by dealing people to the groups anew.

    Welch's t, unlike the plain difference, stays near its level when a small group varies more.
    """
    possible = 2 ** len(a) if is_paired else math.comb(len(a) + len(b), len(a))
    result = stats.permutation_test(
        (a - b,) if is_paired else (a, b),
        lambda *sides, axis: np.abs(t_values(*sides, axis=axis)),  # type: ignore[misc]
        permutation_type="samples" if is_paired else "independent",
        vectorized=True,
        n_resamples=permutations,
        batch=PERMUTATIONS,
        alternative="greater",
        random_state=np.random.default_rng(SEED),
    )
    is_exact = possible <= permutations
    extra = 0 if is_exact else 1  # Among random draws, the observed split counts as one more.
    reached = np.sum(result.null_distribution >= result.statistic * (1 - _TIE))
    count = len(result.null_distribution)
    return Permuted(float((reached + extra) / (count + extra)), count, is_exact)


def cluster_test(
    a: NDArray, b: NDArray, is_paired: bool, alpha: float = 0.05, permutations: int = PERMUTATIONS
) -> list[Cluster]:
    """Find neighbouring points whose t passes `alpha` with one sign, and test each set's mass.

    `a` and `b` have the shape (people, *axes). Points with NaN join no cluster.
    """
    from mne import use_log_level
    from mne.stats import permutation_cluster_1samp_test, permutation_cluster_test

    everyone = np.concatenate([a, b])
    varies = np.ptp(everyone, axis=0) > FLAT * np.abs(everyone).max(axis=0)
    a, b = np.where(varies, a, 0.0), np.where(varies, b, 0.0)
    df = len(a) - 1 if is_paired else len(a) + len(b) - 2
    options = {
        "threshold": stats.t.isf(alpha / 2, df),
        "n_permutations": permutations,
        "seed": SEED,
        "out_type": "indices",
        "buffer_size": None,
    }
    with use_log_level("error"), warnings.catch_warnings():  # MNE logs to stdout.
        warnings.filterwarnings("ignore", "No clusters found")
        if is_paired:
            t, found, _, null = permutation_cluster_1samp_test(
                a - b, stat_fun=t_values, tail=0, **options
            )
        else:
            t, found, _, null = permutation_cluster_test(
                [_mirrored(a), _mirrored(b)], stat_fun=_mirrored_t(a[0].shape), tail=1, **options
            )
    clusters = []
    for place in found:
        mask = np.zeros(t.shape, bool)
        mask[place] = True
        mass, length = float(t[mask].sum()), a.shape[1]
        if not mask[:length].any():
            mask, mass = mask[length + 1 :], -mass
        p = np.mean(np.abs(null) >= abs(mass) * (1 - _TIE))
        # Random draws can fall below what all splits together would give.
        clusters.append(Cluster(mask[:length], mass, max(p, least_p(len(a), len(b), is_paired))))
    return sorted(clusters, key=lambda cluster: -abs(cluster.mass))


def _mirrored(values: NDArray) -> NDArray:
    """Append a gap and the negated values, so that one tail holds the clusters of both signs.

    Between groups, MNE's `tail=0` ranks |mass| against each permutation's largest *signed* mass,
    which about doubles the false positives of a t statistic.
    """
    return np.concatenate([values, np.zeros_like(values[:, :1]), -values], axis=1)


def _mirrored_t(shape: tuple[int, ...]) -> object:
    """Make the statistic of mirrored, flattened values, which need be computed for one half."""
    size, gap = math.prod(shape), np.zeros(math.prod(shape[1:]))

    def statistic(a: NDArray, b: NDArray) -> NDArray:
        t = t_values(a[:, :size], b[:, :size])
        return np.concatenate([t, gap, -t])

    return statistic
