"""The table in a user's file, be it CSV, TSV or xlsx, and one patient's rows of it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize
from zoneinfo import ZoneInfo

from monitor.core.errors import InputError
from monitor.core.text import listing
from monitor.recordings import limits
from monitor.recordings.formats.readers import reading
from monitor.recordings.tables.dates import is_date
from monitor.recordings.tables.delimited import PREAMBLE_LINES, Row, find_table, plain
from monitor.recordings.tables.workbooks import read_worksheets

PATIENT = r"(patient|subject|participant|person|user)( ?(id|code|number|no))?|pid"
_FLOAT = re.compile(r"\d+[.,]0+|\d([.,]\d+)?[eE]\+\d\d")
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class ImportOptions:
    """What the user says about a file."""

    zone: ZoneInfo  # Of times without an offset.
    home_zone: ZoneInfo  # The patient's. A plain date is one of the patient's days.
    who: str  # The id whose rows are read, where patients share the file.
    day_first: bool | None = None


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[Row]  # At least one, each with at least a cell for each heading.
    delimiter: str = ""  # A workbook has none.
    notes: tuple[str, ...] = ()


def read_sheet(path: Path, score: Callable[[list[str]], int], no_header: str) -> Sheet:
    """Read the table under the line that scores highest; if none scores, say `no_header`."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    if not path.stat().st_size:
        raise InputError(f"{path}: it is empty. Save or export it again.")
    with reading(str(path)):
        if _is_workbook(path):
            sheet = _from_workbook(path, score)
        elif table := find_table(path, score):
            sheet = Sheet(table.header, _entries(table.header, table.rows(path)), table.delimiter)
        else:
            sheet = None
    if sheet is None:
        raise InputError(f"{path}: {no_header}")
    if not sheet.rows:
        raise InputError(f"{path}: it has a header but no entries.")
    return sheet


def headed(header: list[str], pattern: str) -> list[int]:
    """Give the columns whose plain heading matches."""
    return [index for index, cell in enumerate(header) if re.fullmatch(pattern, plain(cell))]


def says_utc(heading: str) -> bool:
    return bool(re.search(r"(?<![a-z])(utc|gmt)\W*$", normalize("NFKC", heading).casefold()))


def rows_of(path: Path, rows: list[Row], column: int | None, who: str) -> list[Row]:
    """Pick a patient's rows, if a column names patients."""
    if column is None:
        return rows
    ids = {cells[column]: line for line, cells in rows}
    if "" in ids:
        raise InputError(f"{path}: line {ids['']} names no patient. Fill it in.")
    own = {name for name in ids if name.casefold() == who.casefold()}
    if not own and who.isdecimal():  # A column of numbers may be saved as 2.0 or 2E+00.
        own = {name for name in ids if _FLOAT.fullmatch(name) and _is_equal(name, who)}
    if not own:
        raise InputError(
            f"{path}: no row is for {who!r}; it has {listing(ids)}. Give the id that the "
            "file uses with --id-in-file."
        )
    return [row for row in rows if row[1][column] in own]


def _is_equal(number: str, whole: str) -> bool:
    # Excel rounds a long id when it gives it an exponent.
    return len(whole) < 7 and whole[0] != "0" and float(number.replace(",", ".")) == int(whole)


def _is_workbook(path: Path) -> bool:
    limits.check(path, path.stat().st_size, limits.TABLE_BYTES, "bytes", "Split it.")
    with path.open("rb") as file:
        start, suffix = file.read(4), path.suffix.lower()
    if suffix in (".xls", ".ods") or start == _OLD_OFFICE:
        raise InputError(
            f"{path}: xls and ods workbooks, and those with a password, cannot be read. Save the "
            "sheet as xlsx or CSV, without a password."
        )
    return start == _ZIP or suffix == ".xlsx"


def _from_workbook(path: Path, score: Callable[[list[str]], int]) -> Sheet | None:
    worksheets, found = read_worksheets(path), {}
    for name, is_hidden, rows in worksheets:
        scores = [score(cells) for _, cells in rows[:PREAMBLE_LINES]]
        if any(scores):
            top = scores.index(max(scores))
            header = rows[top][1]
            entries = _entries(header, rows[top + 1 :])
            is_dated = any(is_date(cell) for _, cells in entries for cell in cells)
            notes = (f"read the sheet {name!r}, and no other",) * (len(worksheets) > 1)
            found[name] = (is_dated, not is_hidden), Sheet(header, entries, notes=notes)
    if not found:
        return None
    best = max(rank for rank, _ in found.values())
    fitting = {name: sheet for name, (rank, sheet) in found.items() if rank == best}
    if len(fitting) > 1:
        raise InputError(
            f"{path}: the sheets {listing(map(repr, fitting))} all have a fitting header. Save "
            "each one that you want as a file of its own, or hide the others."
        )
    return next(iter(fitting.values()))


def _entries(header: list[str], rows: list[Row]) -> list[Row]:
    """Leave out comments, the fence of a pasted table, and the header where it is repeated."""
    return [
        (line, cells)
        for line, cells in rows
        if cells != header and (not cells[0].startswith(("#", "```")) or any(map(is_date, cells)))
    ]
