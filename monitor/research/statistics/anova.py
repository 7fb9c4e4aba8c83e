"""Mixed ANOVA: one factor between people, and any number within them.

Each within term is a set of orthonormal contrasts of a person's cells. The contrasts' mean tests
the term, and their difference between groups tests its interaction with the group. pingouin and
statsmodels stop at one within factor, or at one group.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats

from monitor.research.statistics.effects import FLAT, Interval, eta_squared_interval


@dataclass(frozen=True)
class Effect:
    has_group: bool
    factors: tuple[int, ...]  # The within factors, by their place.
    f: float
    df: tuple[int, int]
    epsilon: float  # Greenhouse and Geisser's, from the covariance within groups.
    p: float  # With both degrees of freedom multiplied by epsilon.
    p_uncorrected: float
    eta_squared: float  # Partial.
    eta_squared_ci: Interval


def mixed_anova(values: NDArray, groups: Sequence[NDArray[np.intp]]) -> list[Effect]:
    """Test every term that the data allow. Groups weigh the same, whatever their size (type III).

    `values` has the shape (people, *factors), and `groups` gives each group's rows. A cell may be
    NaN for everybody. Each within term is then adjusted for the terms that do not contain it
    (type II). A term with no contrast left, or in which people do not vary, is not given.
    """
    sizes = np.array([len(rows) for rows in groups])
    n_people, size = sizes.sum(), np.nanmax(np.abs(values))
    effects = []
    for term, scores in _scores(values):
        width = scores.shape[1]
        means = np.array([scores[rows].mean(axis=0) for rows in groups])
        residuals = np.concatenate(
            [scores[rows] - mean for rows, mean in zip(groups, means, strict=True)]
        )
        if not width or np.abs(residuals).max() <= FLAT * size:
            continue
        error, df_error = float((residuals**2).sum()), int(width * (n_people - len(groups)))
        epsilon = float(1 / (width * ((residuals @ residuals.T / error) ** 2).sum()))
        overall = (means.sum(axis=0) ** 2).sum() / (1 / sizes).sum()
        between = sizes @ ((means - sizes @ means / n_people) ** 2).sum(axis=1)
        tests = (False, overall, width * bool(term)), (True, between, width * (len(groups) - 1))
        for has_group, squares, df in tests:
            if not df:
                continue
            f = float(squares / df / (error / df_error))
            corrected = epsilon * df, epsilon * df_error
            effects.append(
                Effect(
                    has_group,
                    term,
                    f,
                    (df, df_error),
                    epsilon,
                    float(stats.f.sf(f, *corrected)),
                    float(stats.f.sf(f, df, df_error)),
                    float(squares / (squares + error)),
                    eta_squared_interval(f, *corrected, epsilon * width * n_people),
                )
            )
    return effects


def _scores(values: NDArray) -> Iterator[tuple[tuple[int, ...], NDArray]]:
    """Give each within term, the empty one first, with its contrasts: (people, contrasts)."""
    filled = np.isfinite(values[0])
    factors = range(filled.ndim)
    # Only the factors that empty cells depend on need a joint basis. The rest stay separable,
    # which keeps a design of a thousand cells quick.
    ragged = [f for f in factors if (filled != filled.take([0], f)).any()]
    whole = [f for f in factors if f not in ragged]
    pattern = filled[tuple(slice(None) if f in ragged else 0 for f in factors)]
    cells = np.argwhere(pattern)
    arranged = values.transpose(0, *(f + 1 for f in whole + ragged))
    arranged = arranged.reshape(*arranged.shape[: len(whole) + 1], -1)[..., np.ravel(pattern)]
    bases: dict[tuple[int, ...], NDArray] = {}
    for order in range(filled.ndim + 1):
        for term in combinations(factors, order):
            own = tuple(place for place, f in enumerate(ragged) if f in term)
            if own not in bases:
                bases[own] = _basis(cells, own)
            scores = arranged
            for f in whole:
                helmert = linalg.helmert(filled.shape[f], full=True)  # Its first row averages.
                scores = np.tensordot(scores, helmert[1:] if f in term else helmert[:1], (1, 1))
            yield term, np.tensordot(scores, bases[own], (1, 0)).reshape(len(values), -1)


def _basis(cells: NDArray, term: tuple[int, ...]) -> NDArray:
    """Give orthonormal contrasts, of shape (cells, contrasts), for what only this term explains."""
    own = _indicators(cells, term)
    if term:
        factors = range(cells.shape[1])
        others = [_indicators(cells, [f for f in factors if f != absent]) for absent in term]
        explained = linalg.orth(np.hstack(others), 1e-9)
        own = own - explained @ (explained.T @ own)
    vectors, lengths, _ = linalg.svd(own, full_matrices=False)
    return vectors[:, lengths > 1e-8]


def _indicators(cells: NDArray, factors: Sequence[int]) -> NDArray:
    """Give a column for each combination of these factors' levels, with 1 in its cells."""
    keys = [tuple(cell[list(factors)]) for cell in cells]
    columns = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    return np.eye(len(columns))[[columns[key] for key in keys]]
