"""The pairs that a sample is compared in: groups with groups, and levels with levels."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from monitor.core.study import Contrast, Sample


def mean_present(values: NDArray, axis: int | tuple[int, ...]) -> NDArray:
    """Average what is not NaN; give NaN, and no warning, where nothing is."""
    counts = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(counts, counts, np.nan)


def between_groups(sample: Sample, kept: Sequence[int]) -> Iterator[Contrast]:
    """Pair the groups in each cell of the `kept` factors, averaged over the others."""
    for where, values in _cells(sample, sample.values, kept):
        yield from _group_pairs(sample, where, values)


def between_levels(
    sample: Sample, factor: int, kept: Sequence[int], groups: dict[str, NDArray[np.intp]]
) -> Iterator[Contrast]:
    """Pair a factor's levels, in each group and each cell of the `kept` factors."""
    for names, first, second in _level_pairs(sample, factor):
        sides = zip(_cells(sample, first, kept), _cells(sample, second, kept), strict=True)
        for (where, a), (_, b) in sides:
            for group, rows in groups.items():
                own = {"group": group} if group else {}
                yield Contrast(names, own | where, a[rows], b[rows], is_paired=True)


def planned(sample: Sample, pairs_levels: bool) -> list[Contrast]:
    """Pair the groups in every cell; the first factor's levels; and the groups in that change."""
    factors = range(len(sample.factors))
    contrasts = list(between_groups(sample, factors))
    if pairs_levels and factors:
        contrasts += between_levels(sample, 0, factors[1:], sample.groups)
        for names, first, second in _level_pairs(sample, 0):
            change = {next(iter(sample.factors)): " minus ".join(names)}
            for where, values in _cells(sample, first - second, factors[1:]):
                contrasts += _group_pairs(sample, change | where, values)
    return contrasts


def after_anova(sample: Sample, has_group: bool, term: Sequence[int]) -> list[Contrast]:
    """Break an effect down: by group if it has the group, else by its first factor."""
    if has_group:
        return list(between_groups(sample, term))
    return list(between_levels(sample, term[0], term[1:], {"": np.arange(len(sample.people))}))


def _group_pairs(sample: Sample, where: dict[str, str], values: NDArray) -> Iterator[Contrast]:
    for a, b in combinations(sample.groups, 2):
        yield Contrast((a, b), where, values[sample.groups[a]], values[sample.groups[b]], False)


def _level_pairs(sample: Sample, factor: int) -> Iterator[tuple[tuple[str, str], NDArray, NDArray]]:
    """Give two levels at a time, each with only the cells that both have."""
    levels = list(sample.factors.values())[factor]
    for i, j in combinations(range(len(levels)), 2):
        first, second = (sample.values.take([index], factor + 1) for index in (i, j))
        gaps = np.where(np.isnan(first + second), np.nan, 0.0)
        yield (levels[i], levels[j]), first + gaps, second + gaps


def _cells(
    sample: Sample, values: NDArray, kept: Sequence[int]
) -> Iterator[tuple[dict[str, str], NDArray]]:
    """Give the cells of the `kept` factors that are not empty, each of shape (people, *axes)."""
    names = list(sample.factors)
    means = mean_present(values, tuple(f + 1 for f in range(len(names)) if f not in kept))
    for cell in np.ndindex(means.shape[1 : len(kept) + 1]):
        if np.isfinite(found := means[(slice(None), *cell)]).any():
            places = zip(kept, cell, strict=True)
            yield {names[f]: sample.factors[names[f]][index] for f, index in places}, found
