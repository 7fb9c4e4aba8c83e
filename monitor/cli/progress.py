"""Progress with the time left: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from itertools import accumulate
from typing import TYPE_CHECKING, TypeVar

from monitor.cli.output import say

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")
_LINE_EVERY_S = 30.0


class Meter:
    """Shows one stage at a time on stderr, until it is closed."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._bar: Progress | None = None

    def stage(self, name: str, weights: Sequence[int]) -> Callable[[], None]:
        """Begin a stage with a step for each file, and give what to call after each step."""
        self.close()
        total, steps = sum(weights), enumerate(accumulate(weights), 1)
        began_s = said_s = self._clock()
        if weights and sys.stderr.isatty():
            self._bar = _bar()
            task = self._bar.add_task(name, total=total, state=f"0 of {len(weights)} files")
            self._bar.start()

        def advance() -> None:
            nonlocal said_s
            (count, done), now_s = next(steps), self._clock()
            left = timedelta(seconds=round((now_s - began_s) * (total - done) / done))
            state = f"{count} of {len(weights)} files, {left} left"
            if self._bar:
                self._bar.update(task, completed=done, state=state)
            elif now_s - said_s >= _LINE_EVERY_S:
                said_s = now_s
                say(f"{name}: {100 * done // total} %, {state}.")

        return advance

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None


def with_progress(items: Sequence[T], description: str) -> Iterable[T]:
    """Show a progress bar on stderr while the items are used."""
    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        yield from bar.track(items, description=description)


def _bar() -> "Progress":
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.SpinnerColumn(),
        "{task.description}",
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        "{task.fields[state]}",
        console=Console(stderr=True),
        redirect_stdout=False,
        refresh_per_second=4,
        transient=True,
    )
