"""From a table or the store to a comparison's results, as one document."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from monitor.core.errors import InputError
from monitor.core.settings.loading import unknown
from monitor.core.study import Sample, Study, factor_name
from monitor.core.text import listing
from monitor.recordings.tables.studies import read_study
from monitor.research.statistics.choices import choose, split
from monitor.research.statistics.comparing import (
    Json,
    Method,
    Progress,
    Results,
    compare_groups,
    compare_matched,
)
from monitor.service.research.cohort import Wanted, load_study
from monitor.store.database import Store

_MATCHED_FEATURE = "late_response_ratio"


@dataclass(frozen=True)
class Request:
    file: Path | None
    patients: list[str]
    control: str | None
    features: list[str]
    within: list[str]
    only: list[str]
    average: list[str]
    keeps_unresponsive: bool
    method: Method


def run_comparison(
    request: Request, open_store: Callable[[], Store], progress: Progress
) -> tuple[Json, Results]:
    """Compare, or raise `InputError` if not one feature can be compared."""
    study, features = _gather(request, open_store)
    choices = choose(study, request.within, request.only, request.average)
    if not request.features:  # Those of another schedule were not asked for.
        chosen = {each.feature for each in study.observations if choices.keeps_all(each.levels)}
        features = [name for name in features if name in chosen] or features
    if study.controls:
        if not request.features and _MATCHED_FEATURE in features:
            features = [_MATCHED_FEATURE]
        results = compare_matched(study, features, choices)
    else:
        results = compare_groups(study, features, choices, request.method, progress)
    document = _document(study, results)
    if len(results.not_tested) == len(features):
        reasons = _merged([(name, [reason]) for name, reason in results.not_tested.items()])
        lines = [f"{listing(names, 4)}: {reason}." for reason, names in reasons.items()]
        lines += [f"Left out {row['person']}: {row['reason']}." for row in document["left_out"][:8]]
        raise InputError("\n  ".join(["nothing can be compared.", *lines, *study.notes]))
    return document, results


def _gather(request: Request, open_store: Callable[[], Store]) -> tuple[Study, list[str]]:
    options = [*map(split, (*request.within, *request.only, *request.average))]
    named = {name for name, _ in options}
    if request.file:
        study = read_study(request.file, request.features, named, request.keeps_unresponsive)
    else:
        study = _roster(request.patients, request.control)
    if study.observations:
        known = {each.feature: factor_name(each.feature) for each in study.observations}
        features: list[str] = []
        for name in request.features:
            if not (found := [f for f, plain in known.items() if plain == factor_name(name)]):
                raise InputError(f"{request.file}: {unknown('feature', name, list(known))}")
            features += [feature for feature in found if feature not in features]
        return study, features or list(known)
    conditions = ",".join(levels for name, levels in options if name == "condition").casefold()
    compares_all = not conditions and "condition" in (split(each)[0] for each in request.within)
    wanted = Wanted(
        request.features,
        sham=compares_all or "sham" in conditions,
        unresponsive=request.keeps_unresponsive,
        visits="visit" in named,
    )
    try:
        with open_store().reading() as connection:
            return load_study(connection, study, wanted)
    except InputError as error:
        if not request.file or str(error).startswith("--feature"):
            raise
        raise InputError(
            f"{request.file} has no column 'value', so it is read as a list of stored patients. "
            f"{error} If it has a column for each feature, name those with --feature."
        ) from None


def _roster(patients: list[str], control: str | None) -> Study:
    people = [*patients, *filter(None, [control])]
    if len({name.casefold() for name in people}) < len(people):
        raise InputError(f"Somebody is named twice among {listing(people)}. Name each person once.")
    controls = dict.fromkeys(patients, control) if control else {}
    return Study(dict.fromkeys(people, ""), [], controls=controls)


def _merged(by_feature: list[tuple[str, list]]) -> dict:
    """Give each distinct remark once, with the features that it is about."""
    found: dict = defaultdict(dict)
    for feature, remarks in by_feature:
        for remark in remarks:
            found[remark][feature] = None
    return {remark: list(features) for remark, features in found.items()}


def _document(study: Study, results: Results) -> Json:
    remarks = results.remarks
    tested = [(name, each) for name, each in remarks if name not in results.not_tested]
    people = _merged([(name, list(each.left_out.items())) for name, each in tested or remarks])
    blocks = _merged(
        [
            (name, [(who, *item) for who, lost in each.lost.items() for item in lost.items()])
            for name, each in tested
        ]
    )
    warnings = _merged([(name, each.warnings) for name, each in tested])
    notes = _merged([(name, each.notes) for name, each in tested])
    return {
        "source": "store" if study.is_stored else "table",
        "tests": results.tests,
        "anova": results.anova,
        "post_hoc": results.post_hoc,
        "cluster_tests": results.cluster_tests,
        "ratios": results.ratios,
        "not_tested": [{"feature": f, "reason": why} for f, why in results.not_tested.items()],
        "left_out": [
            {"person": person, "reason": reason, "features": features}
            for (person, reason), features in people.items()
        ],
        "blocks_left_out": [
            {"person": person, "reason": reason, "count": count, "features": features}
            for (person, reason, count), features in blocks.items()
        ],
        "warnings": [{"text": text, "features": features} for text, features in warnings.items()]
        + [{"text": text, "features": []} for text in results.warnings],
        "notes": [{"text": text, "features": []} for text in study.notes]
        + [{"text": text, "features": features} for text, features in notes.items()],
        "data": [_data(sample) for sample in results.samples],
    }


def _data(sample: Sample) -> Json:
    """Give what was tested, so that it can be drawn or tested again elsewhere."""
    values = sample.values.astype(object)
    values[np.isnan(sample.values)] = None
    group_of = {row: name for name, rows in sample.groups.items() for row in rows.tolist()}
    return {
        "feature": sample.feature,
        "unit": sample.unit,
        "people": sample.people,
        "groups": [group_of[row] or None for row in range(len(sample.people))],
        "factors": sample.factors,
        "axes": sample.axes,
        "values": values.tolist(),
    }
