"""What the user says about each factor: compare its levels, keep some, or average over them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from monitor.core.errors import InputError
from monitor.core.settings.loading import unknown
from monitor.core.study import Study, Tick, factor_name
from monitor.core.text import listing

# Differences read best as the rest minus these.
_REFERENCE = re.compile(
    r"(healthy )?controls?|healthy|hc|ctrl|sham|placebo|rest|baseline|pre|before"
)


@dataclass(frozen=True)
class Choices:
    within: list[str]
    average: list[str]
    levels: dict[str, list[Tick]]  # Those to keep, in the user's order.

    def keeps(self, factor: str, level: Tick) -> bool:
        return factor not in self.levels or level in self.levels[factor]

    def keeps_all(self, levels: dict[str, str]) -> bool:
        return all(self.keeps(factor, level) for factor, level in levels.items())

    def ordered(self, factor: str, levels: Iterable[str]) -> list[str]:
        """Put levels in the user's order; else as they come, with a control or baseline last."""
        found = dict.fromkeys(levels)
        if factor in self.levels:
            return [level for level in self.levels[factor] if level in found]
        return sorted(found, key=lambda level: bool(_REFERENCE.fullmatch(level.casefold())))


def split(option: str) -> tuple[str, str]:
    """Give the factor and the levels of NAME or NAME=LEVELS."""
    name, _, levels = option.partition("=")
    return factor_name(name), levels.strip()


def label(tick: Tick) -> str:
    return tick if isinstance(tick, str) else f"{tick:g}"


def choose(study: Study, within: list[str], only: list[str], average: list[str]) -> Choices:
    """Check the options against the factors and levels that the data have."""
    known: dict[str, dict[Tick, None]] = {}
    if any(study.groups.values()):
        known["group"] = dict.fromkeys(study.groups.values())
    for each in study.observations:
        for name, level in each.levels.items():
            known.setdefault(name, {})[level] = None
        for name, ticks in each.detail.axes.items() if each.detail else ():
            known.setdefault(name, {}).update(dict.fromkeys(ticks))
    named: dict[str, list[str]] = {"--within": [], "--only": [], "--average": []}
    levels: dict[str, list[Tick]] = {}
    for flag, options in zip(named, (within, only, average), strict=True):
        for name, wanted in map(split, options):
            if name not in known:
                problem = unknown("factor", name, list(known)) if known else "there is no factor."
                raise InputError(f"{flag}: {problem}")
            if name == "group" and flag == "--within":
                raise InputError("Groups are compared anyway. Pick some with --only group=A,B.")
            if flag == "--only" and not wanted:
                raise InputError(f"--only needs levels, such as --only {name}=A or {name}=A,B.")
            if wanted:
                found = _pick(name, wanted, list(known[name]))
                levels[name] = list(dict.fromkeys([*levels.get(name, ()), *found]))
            if name not in named[flag]:
                named[flag].append(name)
    if both := set(named["--within"]) & set(named["--average"]):
        raise InputError(f"{listing(sorted(both))} is given to both --within and --average.")
    return Choices(named["--within"], named["--average"], levels)


def _pick(factor: str, wanted: str, ticks: list[Tick]) -> list[Tick]:
    """Read names, numbers and ranges with commas between, or one name that has a comma."""
    names = {label(tick).casefold(): tick for tick in ticks}
    if wanted.casefold() in names:
        return [names[wanted.casefold()]]
    numbers = {tick: n for tick in ticks if (n := _number(tick)) is not None}
    picked = []
    for part in map(str.strip, wanted.split(",")):
        start, dots, stop = part.partition("..")
        low, high = _number(start), _number(stop if dots else start)
        if part.casefold() in names:
            picked.append(names[part.casefold()])
        elif low is None or high is None or not numbers:
            raise InputError(unknown(factor, part, [label(tick) for tick in ticks]))
        elif inside := [tick for tick, number in numbers.items() if low <= number <= high]:
            picked += inside
        else:
            least, most = min(numbers.values()), max(numbers.values())
            raise InputError(
                f"{factor} has no value at {part}. Its {len(numbers)} values run from {least:g} "
                f"to {most:g}; a range is written {factor}={least:g}..{most:g}."
            )
    return picked


def _number(tick: Tick) -> float | None:
    try:
        return float(tick)
    except ValueError:
        return None
