"""Read a diary: a list of onsets, or a row a day."""

import re
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path

from monitor.core.clock import is_ambiguous
from monitor.core.diary import Attack, Cover, Diary, Span, extent, joined
from monitor.core.errors import InputError
from monitor.core.text import counted, listing
from monitor.recordings.tables.dates import parse_column, with_clock
from monitor.recordings.tables.delimited import Row
from monitor.recordings.tables.diary_columns import (
    Columns,
    find_columns,
    header_score,
    outcome_headings,
)
from monitor.recordings.tables.sheets import ImportOptions, Sheet, read_sheet, rows_of, says_utc

_YES, _NO = {"yes", "y", "true", "x", "ja", "oui"}, {"no", "n", "false", "nee", "nein", "non"}
_UNKNOWN = {"", "na", "n/a", "nan", "?", "unknown"}


def read_diary(path: Path, options: ImportOptions, now: datetime) -> tuple[Diary, list[str]]:
    """Read a whole diary, with notes on how it was understood, or refuse it whole."""
    sheet = read_sheet(
        path,
        header_score,
        "no column is headed 'onset' or 'date'. A diary has an 'onset' column, or a 'date' "
        "column and a yes/no column such as 'seizure' or 'headache'.",
    )
    header, columns = sheet.header, find_columns(sheet.header, sheet.rows)
    if len(rivals := outcome_headings(header)) > 1:
        raise InputError(
            f"{path}: both {rivals[0]!r} and {rivals[1]!r} may say whether there was an attack. "
            "Remove or rename the one that should not count."
        )
    rows = rows_of(path, sheet.rows, columns.patient, options.who)
    whens = _read_times(path, header, rows, columns, options.day_first)
    notes, attacks = list(sheet.notes), []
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
    outcomes = _read_outcomes(path, sheet, rows, columns, whens)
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


def _read_times(
    path: Path, header: list[str], rows: list[Row], columns: Columns, day_first: bool | None
) -> list[date | datetime]:
    used = [column for column in (columns.when, columns.clock) if column is not None]
    texts = {line: cells[columns.when] for line, cells in rows}
    if columns.clock is not None:
        texts = {line: with_clock(texts[line], cells[columns.clock]) for line, cells in rows}
    if columns.day is not None and columns.outcome is not None:
        texts = {line: texts[line] or cells[columns.day] for line, cells in rows}
    whens = parse_column(path, texts, day_first)
    in_utc = any(says_utc(header[column]) for column in used)
    for index, (when, (line, cells)) in enumerate(zip(whens, rows, strict=True)):
        if not isinstance(when, datetime) or when.tzinfo:
            continue
        if columns.offset is not None and (minutes := cells[columns.offset]):
            if not (whole := re.fullmatch(r"([+-]?\d{1,3})([.,]0*)?", minutes)):
                raise InputError(
                    f"{path}: line {line} has the offset {minutes!r}. Write it in whole minutes."
                )
            whens[index] = when.replace(tzinfo=timezone(timedelta(minutes=int(whole[1]))))
        elif in_utc:
            whens[index] = when.replace(tzinfo=UTC)
    return whens


def _read_outcomes(
    path: Path, sheet: Sheet, rows: list[Row], columns: Columns, whens: list[date | datetime]
) -> list[bool | None] | None:
    """Give each row's outcome, where None is unknown; or None if every row is an attack."""
    header = sheet.header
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
    # The whole file has one layout, also for a patient who had an attack on every day.
    answers = {cells[columns.outcome].casefold() for _, cells in sheet.rows}
    says_no = any(text in _NO or re.fullmatch(r"0+([.,]0*)?", text) for text in answers)
    if set(outcomes) == {None}:
        raise InputError(f"{path}: no row has an answer under {heading!r}. Write yes or no.")
    if not says_no and None in outcomes:
        raise InputError(
            f"{path}: {heading!r} never says no, and an empty cell means unknown. Write no on the "
            "days without an attack."
        )
    return outcomes if says_no else None


def _looks_daily(rows: list[Row], whens: list[date | datetime], columns: Columns) -> bool:
    """Tell whether these may be days with an unnamed outcome, each of which would be an attack."""
    days = {when.toordinal() for when in whens}
    # A diary that was put aside for a month is no less daily.
    in_a_row = sum(day + 1 in days for day in days) / len(days)
    density = max(len(days) / (max(days) - min(days) + 1), in_a_row)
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
