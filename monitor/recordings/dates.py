"""Dates and times as people and spreadsheets write them. Nothing ambiguous is guessed."""

import re
from datetime import UTC, date, datetime, time

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[\s,]+(?:at\s+)?)(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt)?\s*([+-]\d\d(?::?\d\d)?)?$"
)


def parse_when(text: str, day_first: bool) -> date | datetime | None:
    """Read a date, with or without a time and an offset; None if it cannot be read.

    `day_first` settles 01/02/2024. It has no bearing on a date that starts with its year or
    names its month.
    """
    text = _WEEKDAY.sub("", " ".join(text.casefold().split()).lstrip("'"))
    clock = _CLOCK.search(text)
    try:
        day = _date(text[: clock.start()] if clock else text, day_first)
        return datetime.combine(day, _time(clock)) if clock else day
    except ValueError:
        return None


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
