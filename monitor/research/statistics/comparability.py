"""Keep unlike values from being pooled or compared in silence."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean

from monitor.core.errors import InputError
from monitor.core.study import Observation, Study
from monitor.core.text import listing
from monitor.research.statistics.choices import Choices

# People must share these. Their site, dose and montage may differ, as their heads do.
_STRICT = ("schedule", "condition", "rate_hz", "event", "settings")
# Chance levels fall with the root of the trials, so this moves them by 5 %.
_UNEQUAL_TRIALS = 1.1


def check_comparable(
    study: Study, observations: list[Observation], within: list[str], choices: Choices
) -> list[str]:
    """Refuse a mix of series that the user did not ask for, and warn of lesser differences."""
    feature, warnings = observations[0].feature, []
    named = [*within, *choices.average]
    # This one is over long links, or over all pairs. Other methods name what was picked for a
    # person, such as a component's channels.
    strict = (*_STRICT, "method") if feature == "alpha_coherence" else _STRICT
    # Averaging over what is a person's own excuses no difference between people.
    shared = [*within, *(name for name in choices.average if name in strict)]
    others = [name for name in observations[0].levels if name not in named]
    for name in others:
        for part in _parts(observations, lambda each: (each.person, *map(each.levels.get, named))):
            if len(levels := _holders(part, name)) > 1:
                raise InputError(
                    f"{part[0].person} has series of {feature} that differ in {name}: "
                    f"{_described(study, name, levels, False)}. {_remedy(name, levels)}"
                )
    for name in others:
        for part in _parts(observations, lambda each: tuple(map(each.levels.get, shared))):
            if len(levels := _holders(part, name)) < 2 or (study.is_stored and name == "series"):
                continue
            found = f"differ in {name}: {_described(study, name, levels, True)}."
            if study.is_stored and name in strict:
                raise InputError(f"People's {feature} would {found} {_remedy(name, levels, False)}")
            if study.is_stored and name == "method":
                found = "differ in the channels, frequency or intensity that a value is taken at."
            warnings.append(f"People {found} The comparison does not allow for that.")
            break
    for name in choices.average:
        if len(levels := _holders(observations, name)) > 1 and name not in ("series", "visit"):
            counts = {len(people) for people in levels.values()}
            if counts != {len({each.person for each in observations})}:
                warnings.append(
                    f"People's averages are over different levels of {name}: "
                    f"{_described(study, name, levels, True)}."
                )
    return warnings


def check_trials(
    observations: list[Observation], groups: dict[str, str], within: list[str]
) -> list[str]:
    """Warn where groups or levels differ in their trials, and so in their chance levels."""
    warnings = []
    counted = [each for each in observations if each.trials]
    for name in ("group", *within):
        rest = [other for other in within if other != name]
        for part in _parts(counted, _by_levels(rest)):
            sides: dict[str, list[Observation]] = defaultdict(list)
            for each in part:
                sides[(each.levels | {"group": groups[each.person]})[name]].append(each)
            trials = {side: _by_person(own, "trials") for side, own in sides.items()}
            if max(trials.values()) <= _UNEQUAL_TRIALS * min(trials.values()):
                continue
            text = listing(f"{side} {count:.0f}" for side, count in trials.items())
            text = f"Trials in a block differ by {name}: {text}."
            if all(each.chance is not None for each in part):
                chances = (f"{_by_person(own, 'chance'):.3g}" for own in sides.values())
                text += f" Chance levels are {listing(chances)}."
            warnings.append(f"{text} Fewer trials alone can make a difference.")
            break
    return warnings


def _by_levels(names: Sequence[str]) -> Callable[[Observation], Hashable]:
    return lambda each: tuple(each.levels[name] for name in names)


def _by_person(observations: list[Observation], field: str) -> float:
    people = _parts(observations, lambda each: each.person)
    return fmean(fmean(getattr(each, field) for each in own) for own in people)


def _parts(
    observations: list[Observation], key: Callable[[Observation], Hashable]
) -> Iterable[list[Observation]]:
    parts = defaultdict(list)
    for each in observations:
        parts[key(each)].append(each)
    return parts.values()


def _holders(observations: list[Observation], factor: str) -> dict[str, list[str]]:
    """Give the people who have each level."""
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for each in observations:
        found[each.levels.get(factor, "")][each.person] = None
    return {level: list(people) for level, people in found.items()}


def _described(study: Study, factor: str, levels: dict[str, list[str]], with_people: bool) -> str:
    """List levels, each with what sets it apart if it is only a number, and with who has it."""
    meanings = [study.meanings.get((factor, level), {}) for level in levels]
    keys = dict.fromkeys(key for meaning in meanings for key in meaning)
    differing = [key for key in keys if any(m.get(key) != meanings[0].get(key) for m in meanings)]
    texts = []
    for (level, people), meaning in zip(levels.items(), meanings, strict=True):
        facts = [f"{key} = {_short(meaning.get(key))}" for key in differing[:3]]
        facts += [listing(people, 3)] * with_people
        texts.append(f"{level} ({'; '.join(facts)})" if facts else level)
    return listing(texts, 5)


def _short(value: object) -> str:
    return f"[{listing(value, 4)}]" if isinstance(value, list) else str(value)


def _remedy(factor: str, levels: dict[str, list[str]], can_compare: bool = True) -> str:
    level = next(iter(levels))
    only = f"{factor}={level}" if level.replace("-", "_").isidentifier() else f'"{factor}={level}"'
    compare = f"compare them with --within {factor}, " * can_compare
    return f"Pick one, as with --only {only}, {compare}or pool them with --average {factor}."
