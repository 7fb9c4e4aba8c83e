"""Find the table in a CSV or TSV file, as spreadsheets and apps save them."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from monitor.core.text import decode

_DELIMITERS = ",;\t|"
_PREAMBLE_LINES = 100


@dataclass(frozen=True)
class Table:
    header: list[str]
    delimiter: str
    body: str  # All that follows the header.
    first_line: int  # The number of the body's first line in the file.

    def rows(self) -> list[tuple[int, list[str]]]:
        """Give each row that is not empty, with its line number and at least a cell per column."""
        reader = _reader(self.body, self.delimiter)
        padding = [""] * len(self.header)
        return [
            (self.first_line + reader.line_num - 1, cells + padding[len(cells) :])
            for row in reader
            if any(cells := [cell.strip() for cell in row])
        ]


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def plain(heading: str) -> str:
    """Reduce a column's heading to lower-case words, without a unit in brackets."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*?[)\]]", "", heading).casefold()))


def find_table(path: Path, score: Callable[[list[str]], int]) -> Table | None:
    """Take the first top line whose cells score highest as the header; None if all score 0."""
    text = decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    lines = text.split("\n", _PREAMBLE_LINES)
    best, best_rank = None, (0, 0, 0)
    for number, line in enumerate(lines[:_PREAMBLE_LINES]):
        for delimiter in _DELIMITERS if len(line) < 100_000 and "\0" not in line else ():
            cells = [cell.strip() for cell in next(_reader(line, delimiter), [])]
            rank = (score(cells), -number, len(cells))
            if rank[0] and rank > best_rank:
                best, best_rank = (cells, delimiter, number), rank
    if best is None:
        return None
    cells, delimiter, number = best
    return Table(cells, delimiter, "\n".join(lines[number + 1 :]), number + 2)
