"""Find the table in a CSV or TSV file, as spreadsheets and apps save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from monitor.core.errors import InputError
from monitor.core.text import decode
from monitor.recordings import limits

_DELIMITERS = ",;\t|"
PREAMBLE_LINES = 100
_PREAMBLE_BYTES = 2**20

Row = tuple[int, list[str]]  # A line's number, and its cells.


@dataclass(frozen=True)
class Table:
    header: list[str]
    delimiter: str
    body: str  # All that follows the header.
    first_line: int  # The number of the body's first line in the file.

    def rows(self, path: Path) -> list[Row]:
        """Give each row that is not empty, with its line number and at least a cell per column."""
        limits.check(path, self.body.count("\n"), limits.ROWS, "lines", "Split it.")
        lines = io.StringIO(self.body)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        rows, line = [], self.first_line
        try:
            for row in reader:
                if any(cells := list(map(str.strip, row))):
                    rows.append((line, cells + [""] * (len(self.header) - len(cells))))
                line = self.first_line + reader.line_num
        except csv.Error:  # Read leniently, an open quote would swallow all later rows.
            raise InputError(
                f"{path}: line {line} has a stray quotation mark. Correct it."
            ) from None
        return rows


def plain(heading: str) -> str:
    """Reduce a column's heading to lower-case words, without a unit in brackets."""
    heading = unicodedata.normalize("NFKC", heading)  # East Asian keyboards type wide brackets.
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*?[)\]]", "", heading).casefold()))


def find_table(path: Path, score: Callable[[list[str]], int]) -> Table | None:
    """Take the first top line whose cells score highest as the header; None if all score 0."""
    with path.open("rb") as file:  # A huge file of another kind is told from its top.
        top = file.read(_PREAMBLE_BYTES)
    # A letter that is cut in two would make UTF-8 pass for a code page.
    lines = _lines(top.rstrip(bytes(range(128, 256))) if len(top) == _PREAMBLE_BYTES else top)
    best, best_score = None, 0
    for number, line in enumerate(lines[:PREAMBLE_LINES]):
        if len(line) > 100_000 or "\0" in line:
            continue
        splits = {mark: next(csv.reader([line], delimiter=mark), []) for mark in _DELIMITERS}
        delimiter = max(splits, key=lambda mark: len(splits[mark]))
        cells = [cell.strip().strip('"') for cell in splits[delimiter]]
        if (points := score(cells)) > best_score:
            best, best_score = (cells, delimiter, number), points
    if best is None:
        return None
    cells, delimiter, number = best
    if path.stat().st_size > _PREAMBLE_BYTES:
        limits.check_size(path, limits.TEXT_BYTES)
        lines = _lines(path.read_bytes())
    body = "\n".join(lines[number + 1 :])
    limits.check(path, len(cells), 4 * limits.CHANNELS, "columns")
    limits.check(path, len(cells) * body.count("\n"), limits.CELLS, "cells", "Split it.")
    return Table(cells, delimiter, body, number + 2)


def _lines(data: bytes) -> list[str]:
    """Give the top lines, and the rest as one."""
    text = decode(data).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    return text.split("\n", PREAMBLE_LINES)
