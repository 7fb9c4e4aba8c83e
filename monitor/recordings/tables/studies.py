"""Read a study's table: who is in which group, with their values or without."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from unicodedata import normalize

import numpy as np

from monitor.core.detail import Detail
from monitor.core.errors import InputError
from monitor.core.measurement import CORE_FEATURES, Flag
from monitor.core.study import Observation, Study, factor_name
from monitor.core.text import counted, listing
from monitor.recordings import limits
from monitor.recordings.tables.dates import is_date
from monitor.recordings.tables.numbers import decimal_mark, parse_number
from monitor.recordings.tables.sheets import PATIENT, Sheet, headed, read_sheet

_HEADINGS = {
    "person": PATIENT,
    "group": r"(study )?group( name)?",
    "control": r"(matched )?control( id)?",
    "feature": r"feature( name)?|measure",
    "value": "value",
    "n_trials": r"(n ?|number of )?trials",
    "chance": "chance( level)?",
    "flags": "flags",
}
# These tell repeats apart, or say something about a row. They are factors only when named.
_NO_FACTOR = re.compile(
    r"(block|trial|run|repeat|repetition|sweep|epoch|row|index)(_?(id|number|no))?|date|end|se|sem"
    r"|sd|reason|source|file|version|units?|notes?|comments?|remarks?|unnamed_\d+|"
)
_AXIS = re.compile(r"(time|latency|frequency|freq|intensity)(_.*)?")
_WITH_UNIT = re.compile(r"(.*\d) ?(s|ms|sec|hz|%)", re.IGNORECASE)
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f-\x9f]")
_LEAST_TICKS = 8  # Fewer times or frequencies are visits, or rates of stimulation.
_MISSING = {"", "nan", "-nan", "na", "n/a", "null", "none", "-", "–", ".", "?", "<na>"}
_MISSING |= {"#n/a", "#div/0!", "#num!", "#value!"}


class _Table:
    """A sheet's columns: those with a known role by that role, the others by their name."""

    def __init__(self, path: Path, sheet: Sheet) -> None:
        self.path, self.delimiter, header = path, sheet.delimiter, sheet.header
        self.lines, width = [line for line, _ in sheet.rows], len(header)
        while sheet.delimiter and not header[width - 1]:
            width -= 1
        if long := next((line for line, cells in sheet.rows if any(cells[width:])), None):
            raise InputError(
                f"{path}: line {long} has more cells than the header. If it has decimal commas, "
                "put those numbers in quotation marks, or use points."
            )
        roles = {i: role for role, pattern in _HEADINGS.items() for i in headed(header, pattern)}
        if "person" not in roles.values():
            roles[headed(header, "id")[0]] = "person"
        self.columns: dict[str, list[str]] = {}
        self.headings: dict[str, str] = {}
        for index, heading in enumerate(header[:width]):
            if (name := roles.get(index, factor_name(heading))) in self.columns:
                raise InputError(
                    f"{path}: both {self.headings[name]!r} and {heading!r} may give the {name}. "
                    "Remove or rename one."
                )
            if name and (any(cells[index] for _, cells in sheet.rows) or index in roles):
                column = [cells[index] for _, cells in sheet.rows]
                self.columns[name] = _without_unit(column) if _AXIS.fullmatch(name) else column
                self.headings[name] = heading

    def fault(self, row: int, name: str, remedy: str) -> InputError:
        found = repr(text[:80]) if (text := self.columns[name][row]) else "nothing"
        where = f"{self.path}: line {self.lines[row]}"
        return InputError(f"{where} has {found} under {self.headings[name]!r}. {remedy}")

    def labels(self, name: str, known: dict[str, str] | None = None) -> list[str]:
        """Give a column's names, each as it was first spelt, whatever its case or spacing."""
        known, texts = {} if known is None else known, self.columns.get(name)
        spelt = {}
        for text in dict.fromkeys(texts or ()):
            tidy = " ".join(_UNSEEN.sub(" ", normalize("NFC", text)).lstrip("'").split())
            if re.fullmatch(r"\d+[.,]0{1,2}", tidy):  # A column of numbers may be saved as 2.0.
                tidy = re.split("[.,]", tidy)[0]
            spelt[text] = known.setdefault(normalize("NFKC", tidy).casefold().rstrip("."), tidy)
        return [spelt[text] for text in texts] if texts else [""] * len(self.lines)

    def numbers(self, name: str, mark: str) -> list[float | None]:
        texts, parsed = self.columns.get(name) or [""] * len(self.lines), {}
        for text in dict.fromkeys(texts):
            try:
                parsed[text] = None if text.casefold() in _MISSING else parse_number(text, mark)
            except ValueError as remedy:
                raise self.fault(texts.index(text), name, str(remedy)) from None
        return [parsed[text] for text in texts]


def read_study(
    path: Path, features: Collection[str], named: Collection[str], keeps_unresponsive: bool
) -> Study:
    """Read a table of values, or a list of stored patients, which gives no observations.

    `features` and `named` are the features and factors that the user asks for.
    """
    sheet = read_sheet(
        path,
        _header_score,
        "no line has the heading 'patient' or 'person'. Give a list with the columns 'patient' "
        "and 'group', or a table with 'person', 'group', 'feature' and 'value'.",
    )
    table = _Table(path, sheet)
    spellings: dict[str, str] = {}
    people = table.labels("person", spellings)
    if "" in people:
        raise table.fault(people.index(""), "person", "Name the person in every row.")
    study = Study(
        _by_person(table, people, "group", table.labels("group")),
        [],
        notes=[f"{path}: {note}." for note in sheet.notes],
    )
    if "control" in table.columns:
        study = _matched(table, study, people, table.labels("control", spellings))
    asked = {factor_name(name) for name in (*features, *CORE_FEATURES)}
    valued = ["value"] if "value" in table.columns else [n for n in table.columns if n in asked]
    others = [name for name in table.columns if name not in (*_HEADINGS, *valued)]
    if valued:
        observations, notes = _observations(
            table, people, valued, others, named, keeps_unresponsive
        )
        return replace(study, observations=observations, notes=study.notes + notes)
    if "feature" in table.columns:
        raise InputError(f"{path}: it has features but no column 'value'. Rename that column.")
    if others:
        unread = listing(repr(table.headings[name]) for name in others)
        study.notes.append(f"{path}: did not use the columns {unread}.")
    return study


def _without_unit(cells: list[str]) -> list[str]:
    """Read "10 ms" as 10, if the cells are many and all have that one unit."""
    found = {cell: match for cell in set(cells) if (match := _WITH_UNIT.fullmatch(cell))}
    if len(found) < _LEAST_TICKS or len({match[2].lower() for match in found.values()}) > 1:
        return cells
    return [found[cell][1] if cell in found else cell for cell in cells]


def _header_score(cells: list[str]) -> int:
    if not headed(cells, f"{PATIENT}|id"):
        return 0
    return 1 + sum(bool(headed(cells, pattern)) for pattern in _HEADINGS.values())


def _by_person(table: _Table, people: list[str], name: str, labels: list[str]) -> dict[str, str]:
    """Give each person's one label, which need stand in only one of their rows."""
    found: dict[str, str] = {}
    for row, (person, label) in enumerate(zip(people, labels, strict=True)):
        if label.casefold() in _MISSING - {"none"}:
            continue
        if found.setdefault(person, label) != label:
            raise table.fault(
                row,
                name,
                f"Earlier, {person} has {found[person]!r}. Give different people different ids. "
                "If one person is measured under both, call the column 'condition'.",
            )
    if name == "group" and name in table.columns:
        for row, person in enumerate(people):
            if person not in found:
                raise table.fault(row, name, f"Give {person} a group, or remove their rows.")
    return {person: found.get(person, "") for person in people}


def _matched(table: _Table, study: Study, people: list[str], labels: list[str]) -> Study:
    controls = {p: c for p, c in _by_person(table, people, "control", labels).items() if c}
    for patient, control in controls.items():
        if control in controls:
            remedy = "A control cannot be a patient who has a control. Correct it."
            raise table.fault(people.index(patient), "control", remedy)
    if not controls:
        return study
    matched = [person for pair in controls.items() for person in pair]
    if others := [person for person in study.groups if person not in matched]:
        study.notes.append(f"Left out, as they are in no pair: {listing(others)}.")
    return replace(study, groups=dict.fromkeys(matched, ""), controls=controls)


def _observations(
    table: _Table,
    people: list[str],
    valued: list[str],
    others: list[str],
    named: Collection[str],
    keeps_unresponsive: bool,
) -> tuple[list[Observation], list[str]]:
    """Average the rows that repeat a person, feature and levels; put curves' points together."""
    unused = [n for n in others if n not in named and (_NO_FACTOR.fullmatch(n) or _dated(table, n))]
    if "value" not in valued:  # Beside columns of features, one of many numbers is another.
        unused += [n for n in others if n not in (*named, *unused) and _is_measured(table, n)]
    curved = [n for n in others if n not in unused and _is_axis(table, n)]
    numeric = [n for n in (*valued, *curved, "chance") if n in table.columns]
    mark = decimal_mark({cell for n in numeric for cell in table.columns[n]}, table.delimiter)
    ticks = {name: table.numbers(name, mark) for name in curved}
    labels = {name: table.labels(name) for name in others if name not in (*unused, *curved)}
    trials, chances = table.numbers("n_trials", mark), table.numbers("chance", mark)
    flags = table.labels("flags")
    observations, n_repeats = [], 0
    for feature, rows, values in _features(table, valued, mark):
        factors, axes = _filled(table, labels, rows), _filled(table, ticks, rows)
        parts = defaultdict(list)
        for row in rows:
            parts[people[row], *(labels[name][row] for name in factors)].append(row)
        for (person, *levels), own in parts.items():
            lost: dict[str, int] = defaultdict(int)
            points, used = defaultdict(list), []
            for row in own:
                is_sham = "sham" in (level.casefold() for level in levels)
                if Flag.NO_RESPONSE in flags[row] and not (keeps_unresponsive or is_sham):
                    lost["flagged no_response"] += 1
                elif (value := values[row]) is not None:
                    points[tuple(ticks[name][row] for name in axes)].append(value)
                    used.append(row)
                else:
                    lost["no value"] += 1
            n_repeats += len(used) - len(points)
            observations.append(
                Observation(
                    person,
                    feature,
                    dict(zip(factors, levels, strict=True)),
                    _detail(table, axes, points) if points else None,
                    _mean([trials[row] for row in used]),
                    _mean([chances[row] for row in used]),
                    lost,
                )
            )
    notes = []
    if unused:
        unread = listing(repr(table.headings[name]) for name in unused)
        notes.append(f"{table.path}: did not use the columns {unread}.")
    if n_repeats:
        notes.append(f"Averaged {counted(n_repeats, 'repeated row')} within their person.")
    return observations, notes


def _features(
    table: _Table, valued: list[str], mark: str
) -> list[tuple[str, list[int], list[float | None]]]:
    """Give each feature with its rows, and the column that holds its values."""
    everything = list(range(len(table.lines)))
    if valued != ["value"] or "feature" not in table.columns:
        return [(name, everything, table.numbers(name, mark)) for name in valued]
    rows, values = defaultdict(list), table.numbers("value", mark)
    for row, feature in enumerate(table.labels("feature")):
        if not feature:
            raise table.fault(row, "feature", "Name the feature in every row.")
        rows[feature].append(row)
    return [(feature, own, values) for feature, own in rows.items()]


def _filled(table: _Table, columns: dict[str, list], rows: list[int]) -> list[str]:
    """Give the columns that a feature's rows fill. One that they fill in part is refused."""
    names = []
    for name, cells in columns.items():
        blank = [row for row in rows if cells[row] in ("", None)]
        if not blank:
            names.append(name)
        elif len(blank) < len(rows):
            remedy = "Fill it in, or remove the column if it is no factor."
            raise table.fault(blank[0], name, remedy)
    return names


def _dated(table: _Table, name: str) -> bool:
    cells = set(table.columns[name]) - {""}
    return all(not _is_number(cell) and is_date(cell) for cell in cells)


def _is_measured(table: _Table, name: str) -> bool:
    cells = {cell for cell in table.columns[name] if cell.casefold() not in _MISSING}
    is_numeric = len(cells) >= _LEAST_TICKS and all(map(_is_number, cells))
    return is_numeric and not _AXIS.fullmatch(name)


def _is_axis(table: _Table, name: str) -> bool:
    if not _AXIS.fullmatch(name):
        return False
    return sum(map(_is_number, set(table.columns[name]))) >= _LEAST_TICKS


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"'?[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text))


def _detail(table: _Table, axes: list[str], points: dict[tuple, list[float]]) -> Detail:
    grids = [sorted({point[axis] for point in points}) for axis in range(len(axes))]
    size = int(np.prod([len(grid) for grid in grids], dtype=float))
    limits.check(table.path, size, limits.CELLS, "points in a map", "Put them on one grid.")
    places = [{tick: place for place, tick in enumerate(grid)} for grid in grids]
    values = np.full([len(grid) for grid in grids], np.nan)
    for point, repeats in points.items():
        values[tuple(place[tick] for place, tick in zip(places, point, strict=True))] = fmean(
            repeats
        )
    return Detail(values, dict(zip(axes, grids, strict=True)))


def _mean(numbers: list[float | None]) -> float | None:
    known = [number for number in numbers if number is not None]
    return fmean(known) if known else None
