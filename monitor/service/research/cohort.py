"""Gather stored patients' blocks into one average for each series and feature."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from statistics import fmean
from typing import Any

import numpy as np
import sqlalchemy as sa

from monitor.core.detail import Detail
from monitor.core.errors import InputError
from monitor.core.measurement import CORE_FEATURES
from monitor.core.settings.loading import unknown
from monitor.core.study import Observation, Study
from monitor.core.text import UNSTATED, counted
from monitor.store import cohorts
from monitor.store.blocks import load_preview
from monitor.store.details import load_details
from monitor.store.patients import Patient, require_patient

_SPECTRA = {"spectrum": "total_db", "locked_spectrum": "locked_db"}  # Of a block's preview.
# An array has the trials of the values that are measured with it, which may be trains where the
# block counts pulses. Their names start with the array's first word, or as given here.
_KIN = {"evoked": "gmfp", "pci_map": "time_frequency_pci", "ppi": "phase_preservation"}
_NO_RESPONSE = "flagged no_response"
_OF_THE_SETTINGS = ("settings", "reference", "compensated", "subtracted")
Meanings = dict[tuple[str, str], dict[str, Any]]


@dataclass(frozen=True)
class Wanted:
    features: list[str]  # If empty, every single value.
    sham: bool
    unresponsive: bool
    visits: bool  # Whether each day's blocks are averaged apart.


@dataclass
class _Tally:
    """The blocks of one series, visit and feature."""

    values: list[float] = field(default_factory=list)
    sums: dict[Any, tuple[Detail, Any, Any]] = field(default_factory=dict)  # By their axes.
    trials: list[int] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)
    methods: set[str] = field(default_factory=set)
    lost: Counter[str] = field(default_factory=Counter)

    def add_array(self, detail: Detail) -> None:
        key = tuple(map(tuple, detail.axes.values()))
        _, total, count = self.sums.get(key, (detail, 0.0, 0))
        known = np.isfinite(detail.values)
        self.sums[key] = (
            detail,
            total + np.where(known, detail.values, 0).astype(float),
            count + known,
        )

    def averages(self) -> list[Detail | None]:
        """Give the average; several if the blocks' axes differ, which are aligned later."""
        if self.values:
            return [Detail(np.array(fmean(self.values)), {})]
        sums = self.sums.values()
        return [replace(d, values=total / np.where(n, n, np.nan)) for d, total, n in sums] or [None]


def load_study(connection: sa.Connection, roster: Study, wanted: Wanted) -> tuple[Study, list[str]]:
    """Give a roster's people their stored values, and name the features to compare."""
    patients = {name: require_patient(connection, name) for name in roster.groups}
    single, arrays = cohorts.stored_names(connection, patients.values())
    known = {name.casefold(): name for name in (*_SPECTRA, *arrays, *single)}
    for name in wanted.features:
        if name.casefold() not in known:
            raise InputError(f"--feature: {unknown('feature', name, sorted(known.values()))}")
    features = list(dict.fromkeys(known[name.casefold()] for name in wanted.features))
    features = features or [*(f for f in CORE_FEATURES if f in single)] + [
        name for name in single if name not in CORE_FEATURES
    ]
    if not features:
        raise InputError("These patients have no stored values. Add some with `backfill`.")
    observations: list[Observation] = []
    meanings: Meanings = {}
    notes, n_sham = list(roster.notes), 0
    for person, patient in patients.items():
        own = [
            (series, cohorts.blocks_of_series(connection, series.id))
            for series in cohorts.series_of_patient(connection, patient)
        ]
        visits = _visits(patient, own) if wanted.visits else {}
        for series, blocks in own:
            if series.condition == "sham" and not wanted.sham:
                n_sham += len(blocks)
                continue
            # Sham is meant to have no response: those that have one are no fair sample of it.
            keeps_all = wanted.unresponsive or series.condition == "sham"
            kept = {block.id: block for block in blocks if keeps_all or not block.no_response}
            tallies: dict[tuple[str, str], _Tally] = defaultdict(_Tally)
            names = [name for name in features if name in single]
            _add_values(connection, series.id, names, kept, visits, tallies)
            names = [name for name in features if name not in single]
            _add_arrays(connection, blocks, names, kept, visits, tallies)
            if tallies:
                observations += _observations(person, series, tallies, meanings)
    if n_sham:
        notes.append(f"Left out {counted(n_sham, 'sham block')}; --within condition compares them.")
    if simulated := sum(patient.simulated for patient in patients.values()):
        notes.append(f"Of these people, {simulated} of {len(patients)} are simulated.")
    study = replace(roster, observations=observations, is_stored=True, meanings=meanings)
    return replace(study, notes=notes), features


def _visits(patient: Patient, own: list[tuple[Any, Any]]) -> dict[int, str]:
    """Number each block by its day, among the days on which its schedule has blocks."""
    days: dict[str, dict[int, date]] = defaultdict(dict)
    for series, blocks in own:
        days[series.schedule] |= {b.id: b.start.astimezone(patient.zone).date() for b in blocks}
    visits: dict[int, str] = {}
    for by_block in days.values():
        numbers = {day: str(n) for n, day in enumerate(sorted(set(by_block.values())), 1)}
        visits |= {block: numbers[day] for block, day in by_block.items()}
    return visits


def _add_values(
    connection: sa.Connection,
    series: int,
    names: list[str],
    kept: dict[int, Any],
    visits: dict[int, str],
    tallies: dict[tuple[str, str], _Tally],
) -> None:
    for block, feature, value, chance, trials, method, reason in cohorts.values_of_series(
        connection, series, names
    ):
        tally = tallies[feature, visits.get(block, "")]
        if value is None or block not in kept:
            tally.lost[reason or _NO_RESPONSE] += 1
            continue
        tally.values.append(value)
        tally.methods.add(method or UNSTATED)
        if trials:
            tally.trials.append(trials)
        if chance is not None:
            tally.chances.append(chance)


def _add_arrays(
    connection: sa.Connection,
    blocks: cohorts.Rows,
    names: list[str],
    kept: dict[int, Any],
    visits: dict[int, str],
    tallies: dict[tuple[str, str], _Tally],
) -> None:
    for block in blocks if names else ():
        for name, detail in _arrays(connection, block.id, names):
            tally = tallies[name, visits.get(block.id, "")]
            if block.id in kept:
                tally.add_array(detail)
                kin = _KIN.get(name, name.partition("_")[0])
                tally.trials.append(cohorts.trials_of(connection, block.id, kin) or block.n_trials)
            else:
                tally.lost[_NO_RESPONSE] += 1


def _arrays(
    connection: sa.Connection, block: int, names: list[str]
) -> Iterator[tuple[str, Detail]]:
    found = load_details(connection, block, names)
    yield from ((name, detail) for name, detail in found.items() if detail.values.size)
    spectra = [name for name in names if name in _SPECTRA and name not in found]
    if spectra and (preview := load_preview(connection, block)):
        for name in spectra:
            if power := getattr(preview, _SPECTRA[name]):
                frequencies = preview.step_hz * np.arange(1.0, len(power) + 1)
                yield name, Detail.of(np.array(power, float), "dB", frequency_hz=frequencies)


def _observations(
    person: str, series: Any, tallies: dict[tuple[str, str], _Tally], meanings: Meanings
) -> Iterator[Observation]:
    levels = _levels(series, meanings)
    for (feature, visit), tally in tallies.items():
        method = "varies" if len(tally.methods) > 1 else next(iter(tally.methods), UNSTATED)
        own = levels | {"method": method, "series": str(series.id), "visit": visit or "all"}
        for index, detail in enumerate(tally.averages()):
            yield Observation(
                person,
                feature,
                own,
                detail,
                fmean(tally.trials) if tally.trials else None,
                fmean(tally.chances) if tally.chances else None,
                {} if index else tally.lost,
            )


def _levels(series: Any, meanings: Meanings) -> dict[str, str]:
    """Split what defines a series into factors, from the plainest difference to the finest."""
    rest = dict(series.definition)
    stimulation, events = rest.pop("stimulation", {}), rest.pop("events", ())
    settings = _flat({key: rest.pop(key) for key in _OF_THE_SETTINGS if key in rest})
    rate = settings.pop("stimulus.rate_hz", None)
    # A file's own numbering of its series says nothing about other people's.
    settings["imported"] = bool(rest.pop("imported", None))
    return {
        "schedule": series.schedule,
        "condition": series.condition,
        "rate_hz": f"{rate:g}" if rate else "none",
        "event": "+".join(events) or "default",
        "site": stimulation.get("site", UNSTATED),
        "dose": stimulation.get("dose", UNSTATED),
        "settings": _numbered("settings", settings, meanings),
        "montage": _numbered("montage", _flat(rest), meanings),
    }


def _flat(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        inner = "" if key == "settings" else f"{prefix}{key}."
        flat |= _flat(value, inner) if isinstance(value, dict) else {prefix + key: value}
    return flat


def _numbered(factor: str, facts: dict[str, Any], meanings: Meanings) -> str:
    """Give like facts one number. A setting that an older version lacked is no difference."""
    known = {level: each for (name, level), each in meanings.items() if name == factor}
    for level, other in known.items():
        shared = facts.keys() & other.keys()
        if facts == other or (factor == "settings" and all(facts[k] == other[k] for k in shared)):
            other.update(facts)
            return level
    meanings[factor, level := str(len(known) + 1)] = facts
    return level
