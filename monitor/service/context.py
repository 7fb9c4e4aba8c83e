"""What a report sets a patient's values beside: published ranges, and other stimulation sites."""

import math
import statistics
from dataclasses import dataclass, replace
from typing import Any

import sqlalchemy as sa

from monitor.core.measurement import Value
from monitor.core.targets import TARGET_NAMES
from monitor.core.text import UNSTATED, counted
from monitor.service.pipeline import load_schedule
from monitor.store import history
from monitor.store.patients import Patient

# Bauer and others (2019): median, 5th and 95th percentile, of rPCI and then of NNEI.
_PUBLISHED = {
    ("tms-probe", "active"): {
        "Controls": ((0.11, 0.03, 0.23), (0.33, 0.13, 0.58)),
        "Epilepsy without medication (5 people)": ((0.22, 0.18, 0.24), (0.44, 0.34, 0.49)),
        "Migraine with aura": ((0.13, 0.01, 0.22), (0.41, 0.11, 0.52)),
    },
    ("tms-probe", "sham"): {"Controls, sham": ((0.09, 0.03, 0.18), (0.76, 0.53, 0.85))},
    ("photic-6hz", "active"): {"Controls": ((0.14, 0.04, 0.32), (0.63, 0.40, 0.80))},
}
_MIN_CHANNELS = 16  # The paper's values are means over a whole cap.


@dataclass(frozen=True)
class BesidePublished:
    series: sa.Row[Any]
    n_blocks: int
    own: dict[str, Value]  # Medians over the blocks.
    groups: dict[str, Any]


@dataclass(frozen=True)
class AtSite:
    site: str
    series: int
    setup: str  # The dose and the cap, in which two people may differ.
    n_blocks: int
    ratio: Value
    control: "AtSite | None" = None  # The matched control's, at the same site and settings.


def beside_published(connection: sa.Connection, patient: Patient) -> list[BesidePublished]:
    """Give the series that were measured as the paper's were."""
    found = []
    for series in history.series_in_use(connection, patient):
        groups = _PUBLISHED.get((series.schedule, series.condition))
        if not groups or not _follows_paper(series):
            continue
        values = {name: history.values_of(connection, series, name) for name in ("rpci", "nnei")}
        if all(values.values()):
            own = {name: _median(each) for name, each in values.items()}
            found.append(BesidePublished(series, len(values["rpci"]), own, groups))
    return found


def _follows_paper(series: sa.Row[Any]) -> bool:
    setup, shipped = series.definition, load_schedule(series.schedule)
    wanted = shipped.analysis_settings(with_defaults=True)
    own = setup["settings"]
    is_active_tms = shipped.stimulus.kind == "magnetic" and series.condition == "active"
    return (
        own["features"].get("phase_clustering") == wanted["features"]["phase_clustering"]
        and all(own.get(table) == wanted.get(table) for table in ("cleaning", "ica"))
        and own["stimulus"]["rate_hz"] == shipped.stimulus.rate_hz
        and setup["reference"] == shipped.channels.reference
        and len(setup["channels"]) >= _MIN_CHANNELS
        and setup["compensated"] == is_active_tms
    )


def _median(values: list[Value]) -> Value:
    def of(field: str) -> Any:
        known = [each for value in values if (each := getattr(value, field)) is not None]
        return statistics.median(known) if known else None

    return Value(of("value"), None, of("chance"), round(of("n_trials")))


def late_responses(
    connection: sa.Connection, patient: Patient, control: Patient | None
) -> list[AtSite]:
    """Give the late response ratio of each series that has one: the connected site's first."""
    theirs = dict(_at_sites(connection, control)) if control else {}
    found = [replace(own, control=theirs.get(key)) for key, own in _at_sites(connection, patient)]
    order = [*TARGET_NAMES]
    return sorted(
        found, key=lambda each: order.index(each.site) if each.site in order else len(order)
    )


def _at_sites(connection: sa.Connection, patient: Patient) -> list[tuple[tuple[str, str], AtSite]]:
    found = []
    for series in history.series_in_use(connection, patient):
        values = history.values_of(connection, series, "late_response_ratio")
        if values and series.condition != "sham":
            given = series.definition.get("stimulation", {})
            site, channels = given.get("site", UNSTATED), series.definition["channels"]
            setup = f"{counted(len(channels), 'channel')}, dose {given.get('dose', UNSTATED)}"
            alike = repr((series.condition, series.definition["settings"]))
            found.append(
                ((site, alike), AtSite(site, series.id, setup, len(values), _mean(values)))
            )
    return found


def _mean(values: list[Value]) -> Value:
    """The error is that of the trials, or that between the blocks if it is larger."""
    numbers, typical = [value.value or 0.0 for value in values], _median(values)
    within = math.hypot(*(value.se or 0 for value in values)) / len(values)
    between = statistics.stdev(numbers) / math.sqrt(len(values)) if len(values) > 1 else 0
    return Value(
        statistics.mean(numbers), max(within, between) or None, typical.chance, typical.n_trials
    )


def quotient(above: Value, below: Value) -> Value:
    """Divide two independent values."""
    if not above.value or not below.value:
        return Value.missing("one of the two is zero")
    ratio = above.value / below.value
    if above.se is None or below.se is None:
        return Value(ratio)
    return Value(ratio, ratio * math.hypot(above.se / above.value, below.se / below.value))
