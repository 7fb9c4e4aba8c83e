"""Choose each feature's test, run it, and correct across all the tests. Results are plain JSON."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from statsmodels.stats.multitest import multipletests

from monitor.core.errors import InputError, NotMeasurableError
from monitor.core.study import Contrast, Sample, Study
from monitor.core.text import listing
from monitor.research.statistics import contrasts
from monitor.research.statistics.anova import mixed_anova
from monitor.research.statistics.arranging import Remarks, arrange
from monitor.research.statistics.choices import Choices
from monitor.research.statistics.effects import ALPHA, describe
from monitor.research.statistics.permutation import (
    PERMUTATIONS,
    cluster_test,
    least_p,
    permutation_test,
)

Json = dict[str, Any]
Progress = Callable[[Sequence[Any]], Iterable[Any]]
_MOST_FACTORS = 7
_MOST_CLUSTER_TESTS = 24
_MOST_CONTRASTS = 2000
_LOPSIDED = "The smallest group varies much more than the largest, which makes p too small."
_NARROW = "Pick levels with --only NAME=A,B, or pool them with --average NAME"


@dataclass(frozen=True)
class Method:
    test: str | None = None  # "permutation" or "anova"; None chooses by the design.
    permutations: int = PERMUTATIONS
    cluster_alpha: float = 0.05


@dataclass
class Results:
    tests: list[Json] = field(default_factory=list)
    anova: list[Json] = field(default_factory=list)
    post_hoc: list[Json] = field(default_factory=list)
    cluster_tests: list[Json] = field(default_factory=list)
    ratios: list[Json] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    # For each of `cluster_tests`: what it compared, and the points of each cluster.
    curves: list[tuple[Sample, Contrast, list[Any]]] = field(default_factory=list)
    remarks: list[tuple[str, Remarks]] = field(default_factory=list)  # By feature.
    warnings: list[str] = field(default_factory=list)  # About the whole run.
    not_tested: dict[str, str] = field(default_factory=dict)  # Features, with the reason.


def compare_groups(
    study: Study, features: list[str], choices: Choices, method: Method, progress: Progress = iter
) -> Results:
    """Test each feature. Every `p_adjusted` allows for all the tests of this call."""
    results = Results()
    for feature in features:
        results.remarks.append((feature, remarks := Remarks()))
        try:
            sample = _enough_people(arrange(study, feature, choices, remarks), remarks)
            _test(sample, choices, method, results, remarks)
            results.samples.append(sample)
        except NotMeasurableError as reason:
            results.not_tested[feature] = str(reason)
    for sample, contrast, masks in progress(results.curves) if results.curves else ():
        results.cluster_tests.append(_clusters(sample, contrast, masks, method))
    _adjust(results)
    _check_reach(results, method)
    return results


def compare_matched(study: Study, features: list[str], choices: Choices) -> Results:
    """Divide each patient's value by their control's. One person against one gives no p."""
    results = Results()
    for feature in features:
        for patient, control in study.controls.items():
            results.remarks.append((feature, remarks := Remarks()))
            row = {"feature": feature, "patient": patient, "control": control}
            pair = replace(study, groups={patient: "patient", control: "control"})
            try:
                sample = arrange(pair, feature, choices, remarks)
            except NotMeasurableError as reason:
                remarks.left_out = {f"{patient} and {control}": str(reason)}
                continue
            if sample.axes:
                raise InputError(
                    f"A ratio needs single values, and {feature} runs along "
                    f"{listing(sample.axes)}. Give --average {next(iter(sample.axes))}=FROM..TO."
                )
            if len(sample.people) == 2:
                groups = {name: sample.groups[name] for name in ("patient", "control")}
                cells = range(len(sample.factors))
                found = contrasts.between_groups(replace(sample, groups=groups), cells)
                results.ratios += [row | _ratio(each) for each in found]
        if not any(row["feature"] == feature for row in results.ratios):
            results.not_tested[feature] = "no patient and control both have a value"
    return results


def _ratio(contrast: Contrast) -> Json:
    a, b = float(contrast.a[0]), float(contrast.b[0])
    row = {"where": contrast.where, "patient_value": a, "control_value": b}
    if a * b > 0:
        return row | {"ratio": a / b}
    return row | {"ratio": None, "reason": "a value is zero, or their signs differ"}


def _enough_people(sample: Sample, remarks: Remarks) -> Sample:
    """Leave out a group of under two people, if two other groups remain."""
    small = {name: rows for name, rows in sample.groups.items() if len(rows) < 2}
    if not small:
        return sample
    if len(sample.groups) - len(small) < 2:
        name = next(iter(small))
        reason = f"{f'group {name}' if name else 'it'} has fewer than two people with values"
        if not remarks.left_out:
            reason += ". To set one patient against one control, give --patient and --control"
        raise NotMeasurableError(reason)
    gone = [row for rows in small.values() for row in rows]
    remarks.warnings.append(f"Left out, with fewer than two people: group {listing(small)}.")
    remarks.left_out |= {sample.people[row]: "alone in their group" for row in gone}
    kept = np.delete(np.arange(len(sample.people)), gone)
    groups = {g: np.searchsorted(kept, rows) for g, rows in sample.groups.items() if g not in small}
    people = [sample.people[row] for row in kept]
    return replace(sample, people=people, groups=groups, values=sample.values[kept])


def _test(
    sample: Sample, choices: Choices, method: Method, results: Results, remarks: Remarks
) -> None:
    has_groups = len(sample.groups) > 1
    if not has_groups and not sample.factors:
        raise NotMeasurableError(
            "there is one group and one condition. Add a column 'group', or name conditions "
            "with --within, as in --within schedule"
        )
    if method.test == "anova" and sample.axes:
        axis = next(iter(sample.axes))
        raise NotMeasurableError(f"an ANOVA needs --average {axis} or --within {axis}")
    is_factorial = has_groups + len(sample.factors) > 1 and not sample.axes
    if method.test == "anova" or (is_factorial and not method.test):
        _anova(sample, results, remarks)
        return
    first, levels = next(iter(sample.factors.items()), ("", []))
    pairs_levels = not has_groups or first in choices.within or len(levels) == 2
    most = _MOST_CLUSTER_TESTS if sample.axes else _MOST_CONTRASTS
    too_many = f"{listing(sample.factors) or 'its groups'} would need over {most} tests. {_NARROW}"
    if pairs_levels and len(levels) > most:
        raise NotMeasurableError(too_many)
    planned = contrasts.planned(sample, pairs_levels)
    if not planned:
        raise NotMeasurableError(f"no two levels of {first} have a cell in common")
    if len(planned) > most:
        raise NotMeasurableError(too_many)
    if (floor := max(least_p(len(c.a), len(c.b), c.is_paired) for c in planned)) > ALPHA:
        remarks.warnings.append(
            f"With so few people, some of these p cannot fall below {floor:.3g}."
        )
    if sample.axes:
        if _is_lopsided(sample):
            axis = next(iter(sample.axes))
            remarks.warnings.append(f"{_LOPSIDED} Prefer a window: --average {axis}=FROM..TO.")
        results.curves += [(sample, contrast, []) for contrast in planned]
        return
    rows = []
    for each in planned:
        if row := _difference(sample, each):
            p, count, is_exact = permutation_test(
                each.a, each.b, each.is_paired, method.permutations
            )
            del row["df"]
            rows.append(row | {"p_value": p, "permutations": count, "exact": is_exact})
    if not rows:
        raise NotMeasurableError("its values do not vary between people")
    if len(rows) < len(planned):
        remarks.warnings.append("Some pairs are not tested, as their values do not vary.")
    results.tests += rows


def _is_lopsided(sample: Sample) -> bool:
    sizes = [len(rows) for rows in sample.groups.values()]
    spreads = [np.nansum(sample.values[rows].var(0, ddof=1)) for rows in sample.groups.values()]
    is_unequal = max(sizes) >= 1.5 * min(sizes)
    return is_unequal and bool(spreads[np.argmin(sizes)] > 2 * spreads[np.argmax(sizes)])


def _named(sample: Sample, contrast: Contrast) -> Json:
    return {
        "feature": sample.feature,
        "a": contrast.names[0],
        "b": contrast.names[1],
        "where": contrast.where,
        "paired": contrast.is_paired,
        "n": (len(contrast.a), len(contrast.b)),
    }


def _difference(sample: Sample, contrast: Contrast) -> Json | None:
    sides = contrast.a, contrast.b
    spread = {
        "mean": [float(side.mean()) for side in sides],
        "sd": [float(side.std(ddof=1)) for side in sides],
    }
    found = describe(*sides, contrast.is_paired)
    return found and _named(sample, contrast) | spread | found


def _anova(sample: Sample, results: Results, remarks: Remarks) -> None:
    names = list(sample.factors)
    if len(names) > _MOST_FACTORS:
        raise NotMeasurableError(
            f"it has over {_MOST_FACTORS} factors: {listing(names)}. {_NARROW}"
        )
    effects = mixed_anova(sample.values, list(sample.groups.values()))
    if not effects:
        raise NotMeasurableError("its values do not vary between people")
    if absent := 2 ** (len(names) + (len(sample.groups) > 1)) - 1 - len(effects):
        remarks.warnings.append(
            f"{absent} of the ANOVA's effects cannot be tested: empty cells confound them, or "
            "their values do not vary."
        )
    if _is_lopsided(sample):
        remarks.warnings.append(f"{_LOPSIDED} Prefer --test permutation.")
    for effect in effects:
        term = ["group"] * effect.has_group + [names[place] for place in effect.factors]
        results.anova.append(
            {
                "feature": sample.feature,
                "effect": term,
                "f": effect.f,
                "df": effect.df,
                "epsilon": effect.epsilon,
                "partial_eta_squared": effect.eta_squared,
                "partial_eta_squared_ci": effect.eta_squared_ci,
                "p_sphericity_assumed": effect.p_uncorrected,
                "p_value": effect.p,
            }
        )
        if effect.p > ALPHA:
            continue
        family = contrasts.after_anova(sample, effect.has_group, effect.factors)
        if len(family) > _MOST_CONTRASTS:
            remarks.notes.append(f"{' × '.join(term)} has too many cells for post-hoc tests.")
            continue
        for row in filter(None, (_difference(sample, each) for each in family)):
            adjusted = {
                "family": len(family),
                "p_bonferroni": min(1.0, row["p_value"] * len(family)),
            }
            results.post_hoc.append({"effect": term} | row | adjusted)


def _clusters(sample: Sample, contrast: Contrast, masks: list[Any], method: Method) -> Json:
    a, b = contrast.a, contrast.b
    found: list[Json] = []
    difference = a.mean(axis=0) - b.mean(axis=0)
    for mask, mass, p in cluster_test(
        a, b, contrast.is_paired, method.cluster_alpha, method.permutations
    ):
        places = zip(sample.axes.items(), np.nonzero(mask), strict=True)
        masks.append(mask)
        found.append(
            {
                "extent": {
                    name: (ticks[at.min()], ticks[at.max()]) for (name, ticks), at in places
                },
                "points": int(mask.sum()),
                "difference": float(difference[mask].mean()),
                "mass": mass,
                "p_value": float(p),
            }
        )
    least = min((cluster["p_value"] for cluster in found), default=1.0)
    settings = {"cluster_alpha": method.cluster_alpha, "permutations": method.permutations}
    return _named(sample, contrast) | settings | {"clusters": found, "p_value": least}


def _check_reach(results: Results, method: Method) -> None:
    """Warn if the correction leaves no test able to pass, whatever the data."""
    rows = [*results.tests, *results.cluster_tests]
    if len(rows) < 2 or results.anova:
        return
    floor = min(least_p(row["n"][0], row["n"][1], row["paired"]) for row in rows)
    if floor <= ALPHA < len(rows) * max(floor, 1 / (method.permutations + 1)):
        results.warnings.append(
            f"With so few people or permutations, none of {len(rows)} tests can pass the "
            "correction. Name the features that you set out to test with --feature."
        )


def _adjust(results: Results) -> None:
    """Apply Holm's correction. A test's lesser clusters get Bonferroni's, which is stricter."""
    rows = [*results.tests, *results.anova, *results.cluster_tests]
    if not rows:
        return
    adjusted = multipletests([row["p_value"] for row in rows], method="holm")[1]
    for row, p in zip(rows, adjusted.tolist(), strict=True):
        row["p_adjusted"] = p
        for rank, cluster in enumerate(row.get("clusters", ())):
            cluster["p_adjusted"] = min(1.0, cluster["p_value"] * len(rows)) if rank else p
