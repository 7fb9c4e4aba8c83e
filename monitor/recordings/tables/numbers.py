"""Numbers as spreadsheets write them, with a decimal point or comma."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 may be a thousand, or one.
_LARGEST = 1e100  # Its square must not overflow.


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """Settle from all of a table's numbers what 1,234 and 1.234 mean."""
    marks = set()
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(mark) == 1 and not _EITHER.fullmatch(cell):
            if mark == ".":
                return mark
            marks.add(mark)
        elif delimiter == ";" and "," in cell:  # Semicolons are there to spare the comma.
            marks.add(",")
    return "," if marks else "."


def plain_numbers(texts: list[str], mark: str) -> list[float | None] | None:
    """Read a whole column at once; None if any cell needs `parse_number` or may be wrong."""
    joined = "\0".join(texts)
    if not re.fullmatch(rf"[\d{mark}eE+\-\0]*", joined):
        return None
    try:
        numbers = [float(text) if text else None for text in joined.replace(mark, ".").split("\0")]
    except ValueError:
        return None
    largest = max(map(abs, filter(None, numbers)), default=0)
    return numbers if len(numbers) == len(texts) and largest <= _LARGEST else None


def parse_number(text: str, mark: str) -> float:
    """Read a finite number, or raise a `ValueError` that says what to write."""
    if "_" not in text and (mark == "." or "." not in text):
        try:  # The quick way, for nearly all.
            if abs(number := float(text.replace(mark, "."))) <= _LARGEST:
                return number
        except ValueError:
            pass
    text = text.replace("\N{MINUS SIGN}", "-").lstrip("'")
    if (either := _EITHER.fullmatch(text)) and either[1] != mark:
        raise ValueError(
            "That mark may set off thousands or decimals. Write all numbers with one decimal "
            "mark, and no mark for thousands."
        )
    if not _PLAIN.fullmatch(text) and (grouped := _GROUPED.fullmatch(text)):
        text = text.replace(grouped[1], "")
    if not _PLAIN.fullmatch(text) or abs(number := float(text.replace(",", "."))) > _LARGEST:
        raise ValueError("Write a finite number, or leave it empty if there is none.")
    return number


def header_number(text: str) -> float:
    """Read a number that a recorder wrote, which sets off no thousands. Raises `ValueError`."""
    if not abs(value := float(text.replace(",", "."))) < 1e12:
        raise ValueError(text)
    return value
