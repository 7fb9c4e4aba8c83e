"""Turn one feature's observations into a row for each person, and say what did not fit."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.core.detail import Detail
from monitor.core.errors import InputError, NotMeasurableError
from monitor.core.study import Observation, Sample, Study, Tick
from monitor.core.text import counted, listing
from monitor.research.statistics.choices import Choices, label
from monitor.research.statistics.comparability import check_comparable, check_trials
from monitor.research.statistics.contrasts import mean_present

_MOST_VALUES = 10**8
Cell = tuple[str, ...]  # A level of each factor.


@dataclass
class Remarks:
    """What the reader of one feature's result should know."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # People, with the reason.
    lost: dict[str, Counter[str]] = field(default_factory=dict)  # People's blocks, by reason.


def arrange(study: Study, feature: str, choices: Choices, remarks: Remarks) -> Sample:
    """Average within each person, and keep the people and cells that make a complete design.

    Raises `NotMeasurableError` if nothing is left.
    """
    groups = {p: g for p, g in sorted(study.groups.items()) if choices.keeps("group", g)}
    observations = _selected(study, feature, groups, choices, remarks)
    within = _within(study, observations, choices)
    remarks.warnings += check_comparable(study, observations, within, choices)
    cells = _complete(observations, within, choices, remarks)
    observations = [
        each
        for each in observations
        if each.person not in remarks.left_out and _cell(each, within) in cells
    ]
    if "group" in choices.average:
        groups = dict.fromkeys(groups, "")
    remarks.warnings += check_trials(observations, groups, within)
    people = sorted({each.person for each in observations})
    factors = {
        name: choices.ordered(name, (cell[place] for cell in cells))
        for place, name in enumerate(within)
    }
    values, ticks = _stacked(observations, people, factors, choices, remarks)
    values, factors, axes = _sorted_axes(values, factors | ticks, choices, remarks)
    people, values = _shared_cells(people, values, remarks)
    values, factors = _without_idle_levels(values, factors)
    order = choices.ordered("group", study.groups.values()) if any(groups.values()) else [""]
    rows = {name: np.flatnonzero([groups[p] == name for p in people]) for name in order}
    unit = next(each.detail.unit for each in observations if each.detail)
    return Sample(feature, unit, people, rows, factors, axes, values)


def _selected(
    study: Study, feature: str, groups: dict[str, str], choices: Choices, remarks: Remarks
) -> list[Observation]:
    own = [each for each in study.observations if each.feature == feature and each.person in groups]
    chosen = [each for each in own if choices.keeps_all(each.levels)]
    for each in chosen:
        if each.lost:
            remarks.lost.setdefault(each.person, Counter()).update(each.lost)
    usable = [each for each in chosen if each.detail]
    if not usable:
        raise NotMeasurableError("nobody has a value" + (_why(remarks) or " at the chosen levels"))
    for person in sorted(groups.keys() - {each.person for each in usable}):
        if reasons := remarks.lost.pop(person, Counter()):
            remarks.left_out[person] = listing(reasons, 3)
        elif any(each.person == person for each in own):
            remarks.left_out[person] = "no value at the chosen levels"
        else:
            remarks.left_out[person] = "no value"
    return usable


def _why(remarks: Remarks) -> str:
    """Give the commonest reason for which blocks were left out, to end a message with."""
    reasons = sum(remarks.lost.values(), Counter()).most_common(1)
    return f" (left out: {reasons[0][0]})" if reasons else ""


def _within(study: Study, observations: list[Observation], choices: Choices) -> list[str]:
    """Give the factors to compare within people. In a table, these are all that vary in one."""
    names = [name for name in choices.within if name in observations[0].levels]
    for name in observations[0].levels:
        if name in names or name in choices.average:
            continue
        pairs = {(each.person, each.levels[name]) for each in observations}
        if not study.is_stored and len(pairs) > len({person for person, _ in pairs}):
            names.append(name)
    return names


def _cell(observation: Observation, factors: list[str]) -> Cell:
    return tuple(observation.levels[name] for name in factors)


def _complete(
    observations: list[Observation], within: list[str], choices: Choices, remarks: Remarks
) -> dict[Cell, None]:
    """Choose the combinations of levels to compare, and leave out the people who lack one."""
    holders: dict[Cell, set[str]] = defaultdict(set)
    for each in observations:
        holders[_cell(each, within)].add(each.person)
    people = sorted(set().union(*holders.values()))
    # One person's extra condition must not cost everybody else their place.
    common = [cell for cell, own in holders.items() if 2 * len(own) >= len(people)]
    is_named = all(name in choices.levels for name in within)
    cells = dict.fromkeys(holders if is_named or len(common) < 2 else common)
    if rare := [" ".join(cell) for cell in holders if cell not in cells]:
        remarks.warnings.append(f"Left out, as under half of the people have it: {listing(rare)}.")
    for place, name in enumerate(within):
        found = choices.ordered(name, (cell[place] for cell in cells))
        if absent := [level for level in choices.levels.get(name, ()) if level not in found]:
            raise NotMeasurableError(
                f"nobody has a value for {name} {listing(absent)}{_why(remarks)}"
            )
        if len(found) < 2 and name in choices.within:
            raise NotMeasurableError(f"it has only one {name}, {found[0]}{_why(remarks)}")
    for person in people:
        if lacking := [" ".join(cell) for cell in cells if person not in holders[cell]]:
            remarks.left_out[person] = f"no value for {listing(lacking, 3)}"
    if remarks.left_out.keys() >= set(people):
        raise NotMeasurableError(
            f"nobody has all {len(cells)} combinations of {listing(within)}. Pick levels with "
            "--only NAME=A,B, or pool them with --average NAME"
        )
    return cells


def _stacked(
    observations: list[Observation],
    people: list[str],
    factors: dict[str, list[str]],
    choices: Choices,
    remarks: Remarks,
) -> tuple[NDArray, dict[str, list[Tick]]]:
    """Give the array of shape (people, *factors, *axes), and its axes."""
    details = [each.detail for each in observations if each.detail]
    if len(kinds := {(*detail.axes, detail.unit) for detail in details}) > 1:
        raise NotMeasurableError(f"its axes or units differ: {listing(map(' '.join, kinds))}")
    ticks = {name: _common_ticks(name, details, choices, remarks) for name in details[0].axes}
    shape = len(people), *map(len, factors.values()), *map(len, ticks.values())
    if np.prod(shape, dtype=float) > _MOST_VALUES:
        raise InputError(
            f"{observations[0].feature} has too many cells in {listing([*factors, *ticks])}. "
            "Pick levels with --only NAME=A,B, or pool them with --average NAME."
        )
    parts = defaultdict(list)
    for each, detail in zip(observations, details, strict=True):
        place = (levels.index(each.levels[name]) for name, levels in factors.items())
        parts[people.index(each.person), *place].append(_on_ticks(detail, ticks))
    values = np.full(shape, np.nan)
    for index, arrays in parts.items():
        values[index] = mean_present(np.array(arrays), 0) if len(arrays) > 1 else arrays[0]
    return values, ticks


def _is_numeric(ticks: list[Tick]) -> bool:
    return not isinstance(ticks[0], str)


def _common_ticks(name: str, details: list[Detail], choices: Choices, remarks: Remarks) -> list:
    """Give all names; or the numbers of the coarsest grid, in the range that all grids cover."""
    grids = [list(grid) for grid in dict.fromkeys(tuple(each.axes[name]) for each in details)]
    if not _is_numeric(grids[0]):
        every = list(dict.fromkeys(tick for grid in grids for tick in grid))
        ticks = choices.ordered(name, every) if name in choices.levels else every
    else:
        low, high = max(map(min, grids)), min(map(max, grids))
        ticks = min(([t for t in sorted(grid) if low <= t <= high] for grid in grids), key=len)
        if name in choices.levels:
            kept = set(choices.levels[name])
            ticks = [tick for tick in ticks if tick in kept]
        if len(grids) > 1 and ticks:
            remarks.warnings.append(
                f"The values of {name} differ between series, so all are interpolated to the "
                f"coarsest: {len(ticks)} from {ticks[0]:g} to {ticks[-1]:g}."
            )
    if not ticks:
        raise NotMeasurableError(f"people have none of the chosen {name} in common")
    return ticks


def _on_ticks(detail: Detail, ticks: dict[str, list[Tick]]) -> NDArray:
    values = np.asarray(detail.values, float)
    values = np.where(np.isfinite(values), values, np.nan)
    for axis, (name, wanted) in enumerate(ticks.items()):
        own = {tick: place for place, tick in enumerate(detail.axes[name])}
        if _is_numeric(wanted) and not own.keys() >= set(wanted):
            grid = sorted(own)
            values = values.take([own[tick] for tick in grid], axis)
            values = np.apply_along_axis(_interpolated, axis, values, grid, wanted)
        else:
            gap = np.full_like(values.take([0], axis), np.nan)
            values = np.concatenate([values, gap], axis).take(
                [own.get(t, -1) for t in wanted], axis
            )
    return values


def _interpolated(line: NDArray, grid: list[float], wanted: list[float]) -> NDArray:
    return np.interp(wanted, grid, line)


def _sorted_axes(
    values: NDArray, dimensions: dict[str, list[Any]], choices: Choices, remarks: Remarks
) -> tuple[NDArray, dict[str, list[str]], dict[str, list[float]]]:
    """Average over the chosen axes. Of the others, names become factors and numbers stay axes."""
    names = list(dimensions)
    averaged = tuple(place + 1 for place, name in enumerate(names) if name in choices.average)
    if averaged:
        counts = np.isfinite(values).sum(averaged)
        if ((counts > 0) & (counts < counts.max(axis=0))).any():
            remarks.warnings.append(
                f"Some people lack cells of {listing(names[axis - 1] for axis in averaged)} that "
                "others have. Each average is over the cells that the person has."
            )
        values = mean_present(values, averaged)
    names = [name for name in names if name not in choices.average]
    axes = {
        name: dimensions[name]
        for name in names
        if _is_numeric(dimensions[name]) and len(dimensions[name]) > 1
        if name not in choices.within
    }
    first = [name for name in choices.within if name in names]
    order = [*first, *(name for name in names if name not in (*first, *axes))]
    values = values.transpose(0, *(names.index(name) + 1 for name in (*order, *axes)))
    return values, {name: [*map(label, dimensions[name])] for name in order}, axes


def _shared_cells(
    people: list[str], values: NDArray, remarks: Remarks
) -> tuple[list[str], NDArray]:
    """Leave out who lacks most of the usual cells, and then the cells that anybody lacks."""
    filled = np.isfinite(values).reshape(len(people), -1)
    usual = 2 * filled.sum(axis=0) >= len(people)
    kept = 2 * filled[:, usual].sum(axis=1) > usual.sum()
    for row in np.flatnonzero(~kept):
        lacking = usual.sum() - filled[row, usual].sum()
        remarks.left_out[people[row]] = f"no value in {lacking} of {counted(usual.sum(), 'cell')}"
    shared = filled[kept].all(axis=0)
    if not kept.any() or not shared.any():
        raise NotMeasurableError("no cell has a value for everybody")
    if (partial := filled[kept].any(axis=0) & ~shared).any():
        lacks = kept & ~filled[:, partial].all(axis=1)
        remarks.warnings.append(
            f"Left out for everybody: {partial.sum()} of {counted(shared.size, 'cell')}, which "
            f"some people lack ({listing((people[row] for row in np.flatnonzero(lacks)), 5)})."
        )
    if empty := np.sum(~shared & ~partial):
        remarks.notes.append(f"Empty for everybody: {empty} of {counted(shared.size, 'cell')}.")
    values = np.where(shared.reshape(values.shape[1:]), values[kept], np.nan)
    return [person for person, stays in zip(people, kept, strict=True) if stays], values


def _without_idle_levels(
    values: NDArray, factors: dict[str, list[str]]
) -> tuple[NDArray, dict[str, list[str]]]:
    """Drop the levels that are wholly empty, and the factors that have one level."""
    kept: dict[str, list[str]] = {}
    for name, levels in factors.items():
        axis = len(kept) + 1
        used = [i for i in range(len(levels)) if np.isfinite(values.take(i, axis)).any()]
        values = values.take(used if len(used) > 1 else used[0], axis)
        if len(used) > 1:
            kept[name] = [levels[index] for index in used]
    return values, kept
