"""What a comparison of people works on, whether it came from the store or from a table."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.core.detail import Detail

Tick = Any  # A level's name, or a number along an axis.


def factor_name(text: str) -> str:
    """Spell a heading as options do: "Time (ms)" is time_ms."""
    return "_".join(re.findall(r"[^\W_]+", text.casefold()))


@dataclass(frozen=True)
class Observation:
    """One person's feature under one set of circumstances, averaged over its blocks."""

    person: str
    feature: str
    levels: dict[str, str]  # By factor, such as {"schedule": "rest"}.
    detail: Detail | None  # A single value has no axes. None if every block was left out.
    trials: float | None = None  # In a block, on average.
    chance: float | None = None
    lost: dict[str, int] = field(default_factory=dict)  # How many were left out, by reason.


@dataclass(frozen=True)
class Study:
    groups: dict[str, str]  # By person; "" where there are no groups.
    observations: list[Observation]
    is_stored: bool = False
    controls: dict[str, str] = field(default_factory=dict)  # Each patient's matched control.
    # What a numbered level stands for, by factor and level.
    meanings: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Sample:
    """One feature, with a row for each person. An empty cell is NaN for everybody."""

    feature: str
    unit: str
    people: list[str]
    groups: dict[str, NDArray[np.intp]]  # The rows of each group.
    factors: dict[str, list[str]]  # Those within people, with their levels.
    axes: dict[str, list[float]]  # Of a time course, a spectrum or a map.
    values: NDArray[np.float64]  # Of shape (people, *factors, *axes).


@dataclass(frozen=True)
class Contrast:
    """Two sets of people, or the same people twice. Differences are `a` minus `b`."""

    names: tuple[str, str]
    where: dict[str, str]  # The group, and the levels of other factors, that it holds for.
    a: NDArray[np.float64]  # Of shape (people, *axes).
    b: NDArray[np.float64]
    is_paired: bool
