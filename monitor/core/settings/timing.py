"""When blocks are due: the `[timing]` table of a schedule."""

import re
from datetime import time
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from monitor.core.settings.loading import Settings


def _time_of_day(value: Any) -> time:
    if isinstance(value, time) and not value.tzinfo:
        return value.replace(microsecond=0)
    if isinstance(value, str) and (
        match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", value)
    ):
        return time(int(match[1]), int(match[2]), int(match[3] or 0))
    raise ValueError(f'must be a local time from "00:00" to "23:59"; got {value!r}')


_Local = Annotated[time, BeforeValidator(_time_of_day)]


class Timing(Settings):
    """With neither `every_s` nor `at`, each arming gives one block."""

    every_s: Annotated[float, Field(ge=5, le=31 * 86400, strict=True)] | None = None
    at: tuple[_Local, ...] = ()
    quiet: tuple[tuple[_Local, _Local], ...] = ()

    @model_validator(mode="after")
    def _is_plain(self) -> Self:
        if self.every_s and self.at:
            raise ValueError("give every_s or at, not both")
        if any(start == end for start, end in self.quiet):
            raise ValueError("quiet: a span must end at another time than it starts")
        for moment in filter(self.is_quiet, self.at):
            raise ValueError(f"at: {moment:%H:%M} lies in the quiet hours")
        return self

    def is_quiet(self, moment: time) -> bool:
        return any(
            start <= moment < end if start < end else not end <= moment < start
            for start, end in self.quiet
        )
