"""Turn the sheets of an xlsx workbook into rows of text, as a CSV file would have them."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

from monitor.core.errors import InputError
from monitor.recordings import limits
from monitor.recordings.tables.delimited import Row

_MOST_ROWS, _MOST_COLUMNS = 2**20, 256  # Excel has no more rows.
_DRIFT = timedelta(milliseconds=50)  # Of a time that is filled down by adding fractions of a day.
_UNSAVED = "a formula without a result: open the workbook and save it"


class Worksheet(NamedTuple):
    name: str
    is_hidden: bool
    rows: list[Row]  # Without the empty ones, and all of one length.


def read_worksheets(path: Path) -> list[Worksheet]:
    """Read every sheet. A formula gives the result that was saved with it, and is never run."""
    import openpyxl

    has_formulas, was_calculated = _look_inside(path)
    with ExitStack() as stack:
        # It warns of styles and extensions that it would lose on saving.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=UserWarning))

        def sheets(data_only: bool) -> list[Any]:
            file = stack.enter_context(path.open("rb"))  # By path, it goes by the extension.
            book = openpyxl.load_workbook(file, True, data_only=data_only, keep_links=False)
            return list(stack.enter_context(closing(book)).worksheets)

        results = sheets(data_only=True)
        formulas = sheets(data_only=False) if has_formulas else [None] * len(results)
        return [
            Worksheet(
                each.title, each.sheet_state != "visible", _rows(path, each, twin, was_calculated)
            )
            for each, twin in zip(results, formulas, strict=True)
        ]


def _look_inside(path: Path) -> tuple[bool, bool]:
    """Check the kind and size; tell whether there are formulas, and whether they were run."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" not in names:
            raise InputError(f"{path}: not an xlsx workbook. Save the sheet as xlsx or CSV.")
        size = sum(item.file_size for item in archive.infolist())
        limits.check(
            path, size, limits.TABLE_BYTES, "bytes when unpacked", "Save the sheet as CSV."
        )
        sheets = (archive.read(name) for name in names if name.startswith("xl/worksheets/"))
        has_formulas = any(re.search(rb"[<:]f[ >/]", xml) for xml in sheets)
        is_pending = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    return has_formulas, not is_pending


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs state a size that is too small.
    return (row[:_MOST_COLUMNS] for row in islice(sheet.iter_rows(), _MOST_ROWS))


def _rows(path: Path, sheet: Any, twin: Any, was_calculated: bool) -> list[Row]:
    rows, hiding = [], set()
    pairs = zip(_cells(sheet), _cells(twin) if twin else repeat(()), strict=False)
    for number, (cells, formulas) in enumerate(pairs, 1):
        values = [cell.value for cell in cells]
        for column, cell in enumerate(cells):
            if formulas and formulas[column].data_type == "f":
                # Programs that cannot calculate save no result, or 0.
                is_empty = cell.value is None and cell.data_type != "str"
                if is_empty or (not was_calculated and cell.value in (0, time())):
                    values[column] = _UNSAVED
                    continue
            if isinstance(cell.value, datetime):
                moment = values[column] = _steadied(cell.value)
                if not _shows_time(cell.number_format):
                    if moment.time() == time():
                        values[column] = moment.date()
                    else:
                        hiding.add(column)
        while values and values[-1] is None:
            values.pop()
        if values:
            rows.append((number, values))
    width = max((len(values) for _, values in rows), default=0)
    limits.check(path, width * len(rows), limits.CELLS, "cells", "Split it.")
    texts = (
        (number, [_text(value, column in hiding) for column, value in enumerate(values)])
        for number, values in rows
    )
    return [(number, cells + [""] * (width - len(cells))) for number, cells in texts if any(cells)]


@lru_cache(maxsize=256)
def _shows_time(number_format: str) -> bool:
    return bool(re.search("[hs]", re.sub(r'".*?"|\[.*?\]|\\.', "", number_format.casefold())))


def _steadied(moment: datetime) -> datetime:
    minute = (moment + _DRIFT).replace(second=0, microsecond=0)
    return minute if abs(moment - minute) <= _DRIFT else moment


def _text(value: object, hides_times: bool) -> str:
    """Write a cell. Where a column's format hides its times, midnight is a time like any other."""
    if value is None:
        return ""
    if type(value) is date and hides_times:
        return f"{value} 00:00"
    if isinstance(value, float):
        # With one more digit, the point in 1.234 cannot be taken for a mark of thousands.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(value).removesuffix(".0"))
    return str(value).strip()
