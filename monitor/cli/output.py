"""Results go to stdout and messages to stderr. Text from files stays text."""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from datetime import date, datetime, tzinfo
from pathlib import PurePath
from typing import Any

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def _harmless(text: str) -> str:
    """Show control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def say(text: str) -> None:
    print(_harmless(text), file=sys.stderr)


def show(text: str = "", *, flush: bool = False) -> None:
    print(_harmless(text), flush=flush)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]], indent: str = "") -> None:
    """Print aligned columns. Nothing is cut or wrapped to fit."""
    lines = [[_harmless(str(cell)) for cell in row] for row in (header, *rows) if row]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(indent + "  ".join(map(str.ljust, line, widths)).rstrip())


def as_text(value: Any) -> str:
    """Write a time or a date as ISO 8601, and a path as it is."""
    from monitor.core.clock import iso

    if isinstance(value, datetime):
        return str(iso(value))
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, PurePath):
        return str(value)
    raise TypeError(f"cannot write {value!r}")


def show_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False, default=as_text))


def local(moment: datetime, zone: tzinfo, timespec: str = "minutes") -> str:
    return moment.astimezone(zone).isoformat(" ", timespec)


def percent(probability: float | None) -> str:
    return "-" if probability is None else f"{100 * probability:.1f} %"
