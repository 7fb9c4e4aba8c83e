"""Read a diary: a list of onsets, or a row a day."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

from monitor.core.clock import is_ambiguous
from monitor.core.diary import Attack, Diary, Span, extent, joined
from monitor.core.errors import InputError
from monitor.core.text import listing
from monitor.recordings.dates import parse_when
from monitor.recordings.formats import reading
from monitor.recordings.tables import Table, find_table, plain

# Headings, the most telling first.
_ATTACK = r"(had |any )?(seizure|headache|migraine|attack|event)"
_WHEN = [
    rf"({_ATTACK} )?(onset|start|started)( date| time| date ?time| at)?",
    r"date ?(and )?time|timestamp|when",
    rf"({_ATTACK} )?date",
    rf"({_ATTACK} )?time|day",
]
_DAY, _HOUR = r"(.* )?date", r"(onset|start|started)( time)?|(.* )?time( of day)?"
_OUTCOME = rf"{_ATTACK}s?( day| today| count| y n| yes no)?"
_PATIENT = r"(patient|subject|participant)( ?id)?"
_YES, _NO = {"yes", "y", "true", "x", "ja", "oui"}, {"no", "n", "false", "nee", "nein", "non"}
_UNKNOWN = {"", "na", "n/a", "nan", "?", "unknown"}

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class DiaryOptions:
    """What the user says about a diary file."""

    zone: ZoneInfo
    who: str  # The id whose rows are read, where patients share the file.
    day_first: bool | None = None


def read_diary(path: Path, options: DiaryOptions, now: datetime) -> tuple[Diary, list[str]]:
    """Read a whole diary, with notes on how it was understood, or refuse it whole."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path}: workbooks cannot be read. Save the sheet as CSV.")
    with reading(str(path)):
        table = find_table(path, _header_score)
        if table is None:
            raise InputError(
                f"{path}: no column is headed 'onset' or 'date'. A diary has an 'onset' column, "
                "or a 'date' column and a yes/no column such as 'seizure' or 'headache'."
            )
        rows = _own_rows(path, table, table.rows(), options.who)
    whens = _read_times(path, table, rows, options.day_first)
    for (line, _), when in zip(rows, whens, strict=True):
        if extent(when, options.zone)[0] > now:
            raise InputError(f"{path}: line {line} is dated {when}, in the future. Correct it.")
    notes = [
        f"line {line}: a change of the clocks repeats or skips {when}; add an offset to settle it"
        for (line, _), when in zip(rows, whens, strict=True)
        if isinstance(when, datetime) and is_ambiguous(when, options.zone)
    ]
    outcome = _column(table.header, _OUTCOME)
    if outcome is None:
        _refuse_unnamed_outcome(path, table, rows, whens)
        attacks = sorted({Attack.at(when, options.zone) for when in whens})
        if repeats := len(whens) - len(attacks):
            notes.append(f"{repeats} rows repeat another's onset, and count once")
        span = Span(attacks[0].earliest, max(attack.latest for attack in attacks), implied=True)
        return Diary(tuple(attacks), (span,)), notes
    attacks, spans = [], []
    for (line, cells), when in zip(rows, whens, strict=True):
        happened = _outcome(path, line, table.header[outcome], cells[outcome])
        day = when.date() if isinstance(when, datetime) else when
        if happened is not None:
            spans.append(Span(*extent(day, options.zone)))
        if happened:
            # A spreadsheet adds 00:00 to plain dates.
            timed = isinstance(when, datetime) and (when.hour, when.minute) != (0, 0)
            attacks.append(Attack.at(when if timed else day, options.zone, keeps_open=False))
    return Diary(tuple(sorted(set(attacks))), tuple(joined(spans))), notes


def _column(header: list[str], pattern: str) -> int | None:
    return next((i for i, cell in enumerate(header) if re.fullmatch(pattern, plain(cell))), None)


def _header_score(cells: list[str]) -> int:
    if any(parse_when(cell, True) or parse_when(cell, False) for cell in cells):
        return 0  # A line of a preamble, such as "Date, 2024-07-01".
    ranks = [
        len(_WHEN) - i for i, pattern in enumerate(_WHEN) if _column(cells, pattern) is not None
    ]
    return max(ranks, default=0)


def _own_rows(path: Path, table: Table, rows: list[_Row], who: str) -> list[_Row]:
    rows = [row for row in rows if row[1] != table.header and not row[1][0].startswith("#")]
    column = _column(table.header, _PATIENT)
    if column is not None and rows:
        ids = dict.fromkeys(cells[column] for _, cells in rows)
        if "" in ids:
            line = next(line for line, cells in rows if not cells[column])
            raise InputError(f"{path}: line {line} names no patient. Fill it in.")
        rows = [row for row in rows if row[1][column].casefold() == who.casefold()]
        if not rows:
            raise InputError(
                f"{path}: no row is for {who!r}; it has {listing(ids)}. Give the id that the "
                "file uses with --id."
            )
    if not rows:
        raise InputError(f"{path}: it has a header but no entries.")
    return rows


def _read_times(
    path: Path, table: Table, rows: list[_Row], day_first: bool | None
) -> list[date | datetime]:
    header = table.header
    day, hour = _column(header, _DAY), _column(header, _HOUR)
    if day is not None and hour is not None and day != hour and _holds_no_dates(rows, hour):
        texts = [f"{cells[day]} {cells[hour]}" for _, cells in rows]
    else:
        main = next(i for pattern in _WHEN if (i := _column(header, pattern)) is not None)
        texts = [cells[main] for _, cells in rows]
    orders = (True, False) if day_first is None else (day_first,)
    readings = sorted(
        ([parse_when(text, order) for text in texts] for order in orders),
        key=lambda whens: whens.count(None),
    )
    whens = [when for when in readings[0] if when is not None]
    if len(whens) < len(rows):
        wrong = [
            f"line {line} ({text.strip()!r})"
            for (line, _), text, when in zip(rows, texts, readings[0], strict=True)
            if when is None
        ]
        raise InputError(
            f"{path}: cannot read the date in {listing(wrong, 5)}. Write it like 2024-07-01 23:10."
        )
    if None not in readings[-1] and readings[-1] != readings[0]:
        example = next(text for text, a, b in zip(texts, *readings, strict=True) if a != b)
        raise InputError(
            f"{path}: {example.strip()!r} may have its day or its month first, and no other date "
            "settles it. Give --day-first or --month-first."
        )
    offset = _column(header, "start utc offset")  # Migraine Buddy's, in minutes.
    for index, (when, (line, cells)) in enumerate(zip(whens, rows, strict=True)):
        if offset is not None and cells[offset] and isinstance(when, datetime):
            if not re.fullmatch(r"[+-]?\d{1,3}", cells[offset]):
                raise InputError(
                    f"{path}: line {line} has the offset {cells[offset]!r}. Correct it."
                )
            whens[index] = when.replace(tzinfo=timezone(timedelta(minutes=int(cells[offset]))))
    return whens


def _holds_no_dates(rows: list[_Row], column: int) -> bool:
    return not any(parse_when(cells[column], order) for _, cells in rows for order in (True, False))


def _outcome(path: Path, line: int, heading: str, cell: str) -> bool | None:
    text = cell.casefold()
    if count := re.fullmatch(r"(\d+)([.,]0*)?", text):
        return int(count[1]) > 0
    if text in _YES | _NO | _UNKNOWN:
        return None if text in _UNKNOWN else text in _YES
    raise InputError(
        f"{path}: line {line} has {cell!r} under {heading!r}. Write yes, no or a count, or leave "
        "it empty if unknown. If every row is an attack, rename that column."
    )


def _refuse_unnamed_outcome(
    path: Path, table: Table, rows: list[_Row], whens: list[date | datetime]
) -> None:
    """Refuse a row-a-day diary whose outcome was not recognised: each day would be an attack."""
    days = sorted({when.toordinal() for when in whens})
    if len(table.header) < 2 or len(days) < 5 or len(days) < 0.7 * (days[-1] - days[0] + 1):
        return
    if any(isinstance(when, datetime) and (when.hour or when.minute) for when in whens):
        return
    raise InputError(
        f"{path}: it has a row for nearly every day, but none of {listing(table.header)} is known "
        "to say whether there was an attack. Head that column 'attack'. If every row is an "
        "attack, keep only the dates."
    )
