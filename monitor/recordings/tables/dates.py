"""Dates and times as people and spreadsheets write them. Nothing ambiguous is guessed."""

import re
from datetime import UTC, date, datetime, time
from pathlib import Path

from monitor.core.errors import InputError
from monitor.core.text import listing

_MONTHS = "january february march april may june july august september october november december"
_ISO = re.compile(r"(19[1-9]|2[01]\d)\d-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?")
_UNIX = re.compile(r"(1\d{9})(?:(\d{3})|\.(\d+))?")  # Seconds or milliseconds, from 2001.
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")  # Days since 1900 or 1904: the number does not say which.
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_SHORT = re.compile(r"\d\d-\d\d-\d\d(?!\d)")
_MIDNIGHT = re.compile(r"[\sT]+(0?0:00(:00(\.0+)?)?|12:00(:00)?\s*am)$", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[\s,]+(?:at\s+)?)(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt)?\s*([+-]\d\d(?::?\d\d)?)?$"
)


def parse_when(text: str, day_first: bool) -> date | datetime | None:
    """Read a date, with or without a time and an offset; None if it cannot be read.

    `day_first` settles 01/02/2024. It has no bearing on a date that starts with its year or
    names its month.
    """
    try:
        if _ISO.fullmatch(text):  # The quick way, for what long files mostly have.
            return datetime.fromisoformat(text)
        if unix := _UNIX.fullmatch(text):
            return datetime.fromtimestamp(float(f"{unix[1]}.{unix[2] or unix[3] or 0}"), UTC)
        text = _WEEKDAY.sub("", " ".join(text.casefold().split()).lstrip("'"))
        clock = _CLOCK.search(text)
        day = _date(text[: clock.start()] if clock else text, day_first)
        return datetime.combine(day, _time(clock)) if clock else day
    except (ValueError, OverflowError):
        return None


def is_date(cell: str) -> bool:
    return any(parse_when(cell, day_first) for day_first in (True, False))


def with_clock(day: str, clock: str) -> str:
    """Join a date and a time of day from two cells, less the 00:00 that a spreadsheet adds."""
    return f"{_MIDNIGHT.sub('', day)} {clock}".strip()


def parse_column(
    path: Path, texts: dict[int, str], day_first: bool | None
) -> list[date | datetime]:
    """Read the text of each line. Day first or month first is settled from the whole column."""
    distinct = dict.fromkeys(texts.values())
    if all(map(_ISO.fullmatch, distinct)):
        day_first = True  # It has no bearing, and this spares a second reading.
    orders = (True, False) if day_first is None else (day_first,)
    readings = [{text: parse_when(text, order) for text in distinct} for order in orders]
    readings.sort(key=lambda whens: sum(when is None for when in whens.values()))
    best, other = {text: when for text, when in readings[0].items() if when}, readings[-1]
    if wrong := [f"line {n} ({text[:80]!r})" for n, text in texts.items() if text not in best]:
        remedy = "Write it like 2024-07-01 23:10, or remove the row if it is no entry"
        if any(map(_SERIAL.fullmatch, distinct)):
            remedy = "If a spreadsheet counts days there, format that column as dates and save it"
        raise InputError(f"{path}: cannot read the date in {listing(wrong, 5)}. {remedy}.")
    if day_first is None:
        # With hyphens and two digits each, the year may well come first.
        unclear = [text for text in distinct if _SHORT.match(text)]
        if all(other.values()):
            unclear += [text for text in distinct if best[text] != other[text]]
        if unclear:
            raise InputError(
                f"{path}: {unclear[0]!r} can be read in more than one order. Give --day-first or "
                "--month-first; if the year comes first, write it with four digits."
            )
    # A spreadsheet adds 00:00 to plain dates.
    if len(best) > 1 and all(
        isinstance(when, datetime) and when.timetz() == time() for when in best.values()
    ):
        best = {text: date(when.year, when.month, when.day) for text, when in best.items()}
    return [best[text] for text in texts.values()]


def _date(text: str, day_first: bool) -> date:
    if re.fullmatch(r"(19|20)\d{6}", text):
        return date.fromisoformat(text)
    parts = re.split(r"[\s/.,-]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text).strip(" .,"))
    if len(parts) != 3:
        raise ValueError(text)
    named = [
        (place, number)
        for place, part in enumerate(parts)
        for number, name in enumerate(_MONTHS.split(), 1)
        if len(part) >= 3 and name.startswith(part)
    ]
    if named:
        parts[named[0][0]], day_first = str(named[0][1]), named[0][0] == 1
    if len(parts[0]) == 4:
        year, month, day = map(int, parts)
    else:
        day, month = map(int, parts[:2] if day_first else parts[1::-1])
        year = int(parts[2])
        year += (2000 if year < 70 else 1900) * (len(parts[2]) == 2)
    if not 1900 < year < 2200:
        raise ValueError(text)
    return date(year, month, day)


def _time(clock: re.Match[str]) -> time:
    hour, minute, second, half, utc, offset = clock.groups()
    hours = int(hour)
    if half:
        if not 1 <= hours <= 12:
            raise ValueError(hour)
        hours = hours % 12 + 12 * (half == "p")
    local = time.fromisoformat(f"{hours:02}:{minute or '00'}:{second or '00'}{offset or ''}")
    return local.replace(tzinfo=UTC) if utc and not offset else local
