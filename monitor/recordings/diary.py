"""Read a diary: a list of onsets, or a row a day."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

from monitor.core.clock import is_ambiguous
from monitor.core.diary import Attack, Cover, Diary, Span, extent, joined
from monitor.core.errors import InputError
from monitor.core.text import counted, listing
from monitor.recordings.dates import parse_when
from monitor.recordings.diary_columns import (
    Columns,
    find_columns,
    header_score,
    is_date,
    outcome_headings,
)
from monitor.recordings.formats import reading
from monitor.recordings.tables import Row, find_table

_YES, _NO = {"yes", "y", "true", "x", "ja", "oui"}, {"no", "n", "false", "nee", "nein", "non"}
_UNKNOWN = {"", "na", "n/a", "nan", "?", "unknown"}


@dataclass(frozen=True)
class DiaryOptions:
    """What the user says about a diary file."""

    zone: ZoneInfo  # Of times without an offset.
    home_zone: ZoneInfo  # The patient's. A plain date is one of the patient's days.
    who: str  # The id whose rows are read, where patients share the file.
    day_first: bool | None = None


def read_diary(path: Path, options: DiaryOptions, now: datetime) -> tuple[Diary, list[str]]:
    """Read a whole diary, with notes on how it was understood, or refuse it whole."""
    header, rows, columns = _read_rows(path, options.who)
    whens = _read_times(path, header, rows, columns, options.day_first)
    notes, attacks = [], []
    for (line, _), when in zip(rows, whens, strict=True):
        timed = isinstance(when, datetime)
        attacks.append(Attack.at(when, options.zone if timed else options.home_zone))
        if attacks[-1].earliest > now:
            raise InputError(f"{path}: line {line} is dated {when}, in the future. Correct it.")
        if isinstance(when, datetime) and is_ambiguous(when, options.zone):
            notes.append(
                f"line {line}: a change of the clocks repeats or skips {when}; add an offset"
            )
    source = " and ".join(repr(header[i]) for i in (columns.when, columns.clock) if i is not None)
    outcomes = _read_outcomes(path, header, rows, columns, whens)
    if outcomes is None or columns.outcome is None:
        unique = sorted(set(attacks))
        notes.append(f"read as a list in which every row is an attack, at {source}")
        if repeats := len(attacks) - len(unique):
            notes.append(f"repeated onsets count once, which drops {counted(repeats, 'row')}")
        span = Span(unique[0].earliest, max(attack.latest for attack in unique), Cover.IMPLIED)
        return Diary(tuple(unique), (span,)), notes
    notes.append(f"read as a row a day, from {source} and {header[columns.outcome]!r}")
    days = [when.date() if isinstance(when, datetime) else when for when in whens]
    known = [day for day, outcome in zip(days, outcomes, strict=True) if outcome is not None]
    spans = joined([Span(*extent(day, options.home_zone)) for day in known])
    # A time stamp that is not called the onset is just when the row was filled in.
    if not columns.says_onset and columns.clock is None:
        attacks = [Attack.at(day, options.home_zone) for day in days]
    kept = {a._replace(keeps_open=False) for a, yes in zip(attacks, outcomes, strict=True) if yes}
    return Diary(tuple(sorted(kept)), tuple(sorted(spans))), notes


def _read_rows(path: Path, who: str) -> tuple[list[str], list[Row], Columns]:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path}: workbooks cannot be read. Save the sheet as CSV.")
    with reading(str(path)):
        table = find_table(path, header_score)
    if table is None:
        raise InputError(
            f"{path}: no column is headed 'onset' or 'date'. A diary has an 'onset' column, "
            "or a 'date' column and a yes/no column such as 'seizure' or 'headache'."
        )
    rows = [
        (line, cells)
        for line, cells in table.rows(path)
        if cells != table.header and (cells[0][:1] != "#" or any(map(is_date, cells)))
    ]
    if not rows:
        raise InputError(f"{path}: it has a header but no entries.")
    columns = find_columns(table.header, rows)
    if len(rivals := outcome_headings(table.header)) > 1:
        raise InputError(
            f"{path}: both {rivals[0]!r} and {rivals[1]!r} may say whether there was an attack. "
            "Remove or rename the one that should not count."
        )
    if (column := columns.patient) is not None:
        ids = {cells[column]: line for line, cells in rows}
        if "" in ids:
            raise InputError(f"{path}: line {ids['']} names no patient. Fill it in.")
        rows = [row for row in rows if row[1][column].casefold() == who.casefold()]
        if not rows:
            raise InputError(
                f"{path}: no row is for {who!r}; it has {listing(ids)}. Give the id that the "
                "file uses with --id."
            )
    return table.header, rows, columns


def _read_times(
    path: Path, header: list[str], rows: list[Row], columns: Columns, day_first: bool | None
) -> list[date | datetime]:
    used = [column for column in (columns.when, columns.clock) if column is not None]
    texts = {line: " ".join(cells[column] for column in used).strip() for line, cells in rows}
    if columns.day is not None and columns.outcome is not None:
        texts = {line: texts[line] or cells[columns.day] for line, cells in rows}
    whens = _parse_all(path, texts, day_first)
    # A spreadsheet adds 00:00 to plain dates.
    if len(whens) > 1 and all(isinstance(w, datetime) and w.timetz() == time() for w in whens):
        return [date(when.year, when.month, when.day) for when in whens]
    in_utc = any(re.search(r"(?<![a-z])(utc|gmt)\W*$", header[i].casefold()) for i in used)
    for index, (when, (line, cells)) in enumerate(zip(whens, rows, strict=True)):
        if not isinstance(when, datetime) or when.tzinfo:
            continue
        if columns.offset is not None and (minutes := cells[columns.offset]):
            if not re.fullmatch(r"[+-]?\d{1,3}", minutes):
                raise InputError(f"{path}: line {line} has the offset {minutes!r}. Correct it.")
            whens[index] = when.replace(tzinfo=timezone(timedelta(minutes=int(minutes))))
        elif in_utc:
            whens[index] = when.replace(tzinfo=UTC)
    return whens


def _parse_all(path: Path, texts: dict[int, str], day_first: bool | None) -> list[date | datetime]:
    """Settle day first or month first from the whole column."""
    orders = (True, False) if day_first is None else (day_first,)
    readings = [{line: parse_when(text, order) for line, text in texts.items()} for order in orders]
    readings.sort(key=lambda whens: [*whens.values()].count(None))
    best, other = readings[0], readings[-1]
    if wrong := [f"line {line} ({texts[line]!r})" for line in texts if best[line] is None]:
        raise InputError(
            f"{path}: cannot read the date in {listing(wrong, 5)}. Write it like 2024-07-01 23:10."
        )
    if day_first is None:
        # With hyphens and two digits each, the year may well come first.
        unclear = [text for text in texts.values() if re.match(r"\d\d-\d\d-\d\d(?!\d)", text)]
        if None not in other.values():
            unclear += [text for line, text in texts.items() if best[line] != other[line]]
        if unclear:
            raise InputError(
                f"{path}: {unclear[0]!r} can be read in more than one order. Give --day-first or "
                "--month-first; if the year comes first, write it with four digits."
            )
    return [when for when in best.values() if when]


def _read_outcomes(
    path: Path, header: list[str], rows: list[Row], columns: Columns, whens: list[date | datetime]
) -> list[bool | None] | None:
    """Give each row's outcome, where None is unknown; or None if every row is an attack."""
    if columns.outcome is None:
        # Under a start time that is often empty, the rows need not all be attacks.
        is_list = columns.says_onset and columns.clock is None
        if not is_list and _looks_daily(rows, whens, columns):
            raise InputError(
                f"{path}: it looks like a row a day, but none of {listing(header)} is known to say "
                "whether there was an attack. Head that column 'attack'. If every row is an "
                "attack, head the dates 'onset'."
            )
        return None
    outcomes, heading = [], header[columns.outcome]
    for line, cells in rows:
        text = cells[columns.outcome].casefold()
        count = re.fullmatch(r"(\d+)([.,]0*)?", text)
        if not count and text not in _YES | _NO | _UNKNOWN:
            raise InputError(
                f"{path}: line {line} has {cells[columns.outcome]!r} under {heading!r}. Write yes, "
                "no or a count, or leave it empty if unknown. If every row is an attack, rename "
                "that column."
            )
        outcomes.append(int(count[1]) > 0 if count else None if text in _UNKNOWN else text in _YES)
    if False not in outcomes and None in outcomes:
        raise InputError(
            f"{path}: {heading!r} never says no, and an empty cell means unknown. Write no on the "
            "days without an attack."
        )
    return outcomes if False in outcomes else None


def _looks_daily(rows: list[Row], whens: list[date | datetime], columns: Columns) -> bool:
    """Tell whether these may be days with an unnamed outcome, each of which would be an attack."""
    days = {when.toordinal() for when in whens}
    density = len(days) / (max(days) - min(days) + 1)
    cells = [
        {cell.casefold() for cell in column} for column in zip(*(r for _, r in rows), strict=False)
    ]
    says_no = any(column & {*_NO, "0"} for column in cells)
    n_untimed = sum(not isinstance(when, datetime) for when in whens)
    if columns.says_onset:
        return says_no and n_untimed > 0 and density > 0.4
    if says_no:
        return len(days) > 1 and density > 0.4
    return len(days) >= 5 and n_untimed == len(whens) and density > 0.7
