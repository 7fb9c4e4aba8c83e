"""Read features that were measured elsewhere: a row for each time and feature."""

import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, date, datetime
from functools import cache
from pathlib import Path
from typing import TypeVar

from monitor.core.errors import InputError
from monitor.core.imported import ImportedBlock, ImportedSeries, Label
from monitor.core.measurement import CORE_FEATURES, Flag, Value
from monitor.core.text import counted, decode, listing
from monitor.recordings.tables.dates import is_date, parse_column, with_clock
from monitor.recordings.tables.numbers import decimal_mark, parse_number, plain_numbers
from monitor.recordings.tables.series_times import doubt, place
from monitor.recordings.tables.sheets import (
    PATIENT,
    ImportOptions,
    Sheet,
    headed,
    read_sheet,
    rows_of,
    says_utc,
)

T = TypeVar("T")

_HEADINGS = {
    "time": r"(time|time ?stamp|date ?(and )?time)( utc)?",
    "date": "date",
    "feature": "feature( name)?",
    "value": "value",
    "se": r"s ?e( ?m)?|(standard|std) ?err(or)?",
    "chance": "chance( level)?",
    "patient": PATIENT,
    # The rest are those of `export features`.
    "n_trials": "n trials",
    **{name: name for name in ("end", "method", "reason", "flags", *Label._fields)},
}
_OF_THE_STORE = {"block", "source", "version"}  # An export has them; an import makes its own.
_MISSING = {"", "nan", "-nan", "na", "n/a", "null", "none", "-", "–", ".", "?", "<na>"}
_MISSING |= {"#n/a", "#div/0!", "#num!", "#value!"}
_NUMBERS = ("value", "se", "chance")
_CONDITIONS = ("active", "sham", "rest")
_CORE = {name.replace("_", ""): name for name in CORE_FEATURES}


class _Columns:
    """One patient's rows, a column at a time."""

    def __init__(self, path: Path, sheet: Sheet, who: str) -> None:
        self.path, self._header, self._places = path, sheet.header, {}
        for name, pattern in _HEADINGS.items():
            if len(found := headed(sheet.header, pattern)) > 1:
                raise InputError(
                    f"{path}: both {sheet.header[found[0]]!r} and {sheet.header[found[1]]!r} may "
                    f"give the {name}. Remove or rename one."
                )
            if found:
                self._places[name] = found[0]
        self._rows = rows_of(path, sheet.rows, self._places.get("patient"), who)
        self.lines, width = [line for line, _ in self._rows], len(sheet.header)
        while sheet.delimiter and not sheet.header[width - 1]:
            width -= 1
        if long := next((line for line, cells in self._rows if any(cells[width:])), None):
            raise InputError(
                f"{path}: line {long} has more cells than the header. If it has decimal commas, "
                "put those numbers in quotation marks, or use points."
            )

    def heading(self, name: str) -> str:
        return self._header[self._places[name]] if name in self._places else ""

    def unread(self) -> list[str]:
        others = (name for i, name in enumerate(self._header) if i not in self._places.values())
        known = _OF_THE_STORE | ({"site"} if "series" in self._places else set())
        return [name for name in others if name and name not in known]

    def texts(self, name: str) -> list[str]:
        if (column := self._places.get(name)) is None:
            return [""] * len(self._rows)
        return [cells[column] for _, cells in self._rows]

    def read(self, name: str, parse: Callable[[str], T]) -> list[T]:
        """Parse each distinct cell once. A `ValueError` gives the remedy."""
        if name not in self._places:
            return [parse("")] * len(self._rows)
        texts, parsed = self.texts(name), {}
        for text in dict.fromkeys(texts):
            try:
                parsed[text] = parse(text)
            except ValueError as remedy:
                raise InputError(
                    f"{self.path}: line {self.lines[texts.index(text)]} has {text[:80]!r} under "
                    f"{self.heading(name)!r}. {remedy}"
                ) from None
        return [parsed[text] for text in texts]


def read_series(
    path: Path, options: ImportOptions, now: datetime
) -> tuple[ImportedSeries, list[str]]:
    """Read a whole file, with notes on how it was understood, or refuse it whole."""
    sheet = read_sheet(
        path,
        _header_score,
        "no line has the headings 'time', 'feature' and 'value'. A series has these columns, "
        "perhaps 'se' too, and a row for each time and feature.",
    )
    columns = _Columns(path, sheet, options.who)
    whens, features = _read_times(columns, options), columns.read("feature", _feature)
    names = columns.read("series", _unescaped), columns.read("schedule", _unescaped)
    labels = list(map(cache(Label), *names, columns.read("condition", _condition)))
    values = _read_values(columns, sheet.delimiter)
    tracks = dict(zip(columns.lines, zip(labels, features, strict=True), strict=True))
    extents, unsure = place(path, whens, tracks, options)
    for line, (_, end) in place(path, _read_ends(columns, options), tracks, options)[0].items():
        if end < extents[line][0]:
            raise InputError(f"{path}: line {line} ends before its time. Correct it.")
        extents[line] = extents[line][0], end

    found: ImportedSeries = {label: {} for label in dict.fromkeys(labels)}
    rows = columns.lines, labels, features, values, columns.read("flags", _flags)
    for line, label, feature, value, flags in zip(*rows, strict=True):
        start, end = extents[line]
        if (block := found[label].get(start)) is None:
            if start > now:
                raise InputError(
                    f"{path}: line {line} is dated {whens[line]}, in the future. Correct it, or "
                    "check --timezone."
                )
            block = found[label][start] = ImportedBlock(end)
        if flags:
            block.flags |= flags
        kept = block.values.setdefault(feature, value)
        if block.end != end or (kept is not value and _numbers(kept) != _numbers(value)):
            first = next(
                other
                for other, its_label, its_feature in zip(*rows[:3], strict=True)
                if (its_label, extents[other][0]) == (label, start)
                and (its_feature == feature or block.end != end)
            )
            if block.end != end:
                cause = "start together and end apart. Import one with --series-name"
            elif line in unsure:
                cause = f"differ on {feature}, and {doubt({line})}. Add their offsets"
            else:
                cause = f"differ on {feature} at {whens[line]}. Remove one"
            raise InputError(f"{path}: lines {first} and {line} {cause}.")
    notes = [*sheet.notes, *_notes(found, whens), *_doubts(columns, set(features), sheet)]
    if unsure:
        notes.append(f"{doubt(unsure)}; the later one is taken unless you add an offset")
    return found, notes


def _header_score(cells: list[str]) -> int:
    has = {name for name in ("time", "date", "feature", "value") if headed(cells, _HEADINGS[name])}
    return has > {"feature", "value"}


def _read_times(columns: _Columns, options: ImportOptions) -> dict[int, date | datetime]:
    """Take the date from `time` where it has one, and else from `date`."""
    texts = columns.texts("time")
    if columns.heading("date"):
        is_whole = cache(is_date)
        pairs = zip(columns.texts("date"), texts, strict=True)
        texts = [clock if is_whole(clock) else with_clock(day, clock) for day, clock in pairs]
    by_line = dict(zip(columns.lines, texts, strict=True))
    return _dated(
        by_line, columns.heading("time") or columns.heading("date"), columns.path, options
    )


def _read_ends(columns: _Columns, options: ImportOptions) -> dict[int, date | datetime]:
    pairs = zip(columns.lines, columns.texts("end"), strict=True)
    by_line = {line: text for line, text in pairs if text}
    return _dated(by_line, columns.heading("end"), columns.path, options)


def _dated(
    by_line: dict[int, str], heading: str, path: Path, options: ImportOptions
) -> dict[int, date | datetime]:
    whens = parse_column(path, by_line, options.day_first)
    if says_utc(heading):
        whens = [
            when.replace(tzinfo=when.tzinfo or UTC) if isinstance(when, datetime) else when
            for when in whens
        ]
    return dict(zip(by_line, whens, strict=True))


def _read_values(columns: _Columns, delimiter: str) -> list[Value]:
    cells = (cell for name in _NUMBERS for cell in columns.texts(name))
    mark = decimal_mark((cell for cell in cells if cell not in _MISSING), delimiter)

    def number(text: str) -> float | None:
        return None if text.casefold() in _MISSING else parse_number(text, mark)

    def error(text: str) -> float | None:
        if (se := number(text)) is not None and se < 0:
            raise ValueError("A standard error is not negative. Leave it empty if it is unknown.")
        return se

    def count(text: str) -> int | None:
        if (n := number(text)) is not None and not (n.is_integer() and 0 <= n < 2**31):
            raise ValueError("Write a count, or leave it empty.")
        return None if n is None else int(n)

    values, errors, chances = (plain_numbers(columns.texts(name), mark) for name in _NUMBERS)
    if errors is None or min(filter(None, errors), default=0) < 0:
        errors = columns.read("se", error)
    rows = zip(
        values or columns.read("value", number),
        [se or None for se in errors],  # Programs write 0 where they have none; no value is exact.
        chances or columns.read("chance", number),
        columns.read("n_trials", count),
        columns.read("method", lambda text: _unescaped(text) or None),
        columns.read("reason", _unescaped),
        strict=True,
    )
    return [
        Value(None, method=method, reason=reason or "the imported file gives no number")
        if value is None
        else Value(value, se, chance, n_trials, method)
        for value, se, chance, n_trials, method, reason in rows
    ]


def _numbers(value: Value) -> tuple[float | None, ...]:
    return value.value, value.se, value.chance


def _unescaped(text: str) -> str:
    """Undo the mark with which an export keeps text from being a formula."""
    return re.sub(r"^'(?=\s*[=+@-])", "", text)


def _feature(text: str) -> str:
    """Give names that look alike one spelling, so that they are one series of values."""
    letters = unicodedata.normalize("NFKC", _unescaped(text))
    visible = "".join(each for each in letters if unicodedata.category(each) != "Cf")
    name = "_".join(visible.lower().split())
    if not 0 < len(name) <= 100 or not name.isprintable():
        raise ValueError("Name the feature, in up to 100 printable characters.")
    return _CORE.get(re.sub(r"[_.-]", "", name), name)


def _condition(text: str) -> str:
    if (condition := text.casefold() or "active") not in _CONDITIONS:
        raise ValueError(
            f"Write one of {listing(_CONDITIONS)}. To keep other conditions apart, head that "
            "column 'series'."
        )
    return condition


def _flags(text: str) -> frozenset[str]:
    words = re.sub(r"no[\s-]response", Flag.NO_RESPONSE, text.casefold())
    return frozenset(re.findall(r"\w+", words)).intersection(Flag)


def _doubts(columns: _Columns, features: set[str], sheet: Sheet) -> list[str]:
    notes = []
    if unread := columns.unread():
        notes.append(
            f"not read: {listing(map(repr, unread))}. If a column tells patients or channels "
            "apart, head it 'patient' or 'series'"
        )
    if sheet.delimiter and (foreign := sorted(name for name in features if not name.isascii())):
        data = columns.path.read_bytes()
        if decode(data) == data.decode("cp1252", "replace"):
            notes.append(
                f"it is not UTF-8, and was read as Windows-1252. If {listing(map(repr, foreign))} "
                "should read otherwise, save it as UTF-8"
            )
    return notes


def _notes(found: ImportedSeries, whens: dict[int, date | datetime]) -> list[str]:
    blocks = [(label, block) for label, each in found.items() for block in each.values()]
    values = [value for _, block in blocks for value in block.values.values()]
    n_unused = sum(
        len(block.values)
        for label, block in blocks
        if label.condition == "sham" or Flag.NO_RESPONSE in block.flags
    )
    counts = {
        "repeated rows count once, which drops {}": len(whens) - len(values),
        "no number in {}, kept as missing": sum(value.value is None for value in values),
        "a date without a time in {}, known only when that day is over": sum(
            not isinstance(when, datetime) for when in whens.values()
        ),
        "sham or no response in {}, which forecasts leave out": n_unused,
    }
    return [note.format(counted(count, "row")) for note, count in counts.items() if count]
