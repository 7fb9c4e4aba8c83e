"""Who does the work on each file: this process, or a pool whose answers are put back in order."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeVar

from monitor.core.errors import InputError
from monitor.service.backfill.recording import Job

T = TypeVar("T")
Task = Callable[[Job, Any], T]

_AHEAD = 8  # Answers for each slot that may wait in memory behind a slow file.
_POLL_S = 1.0


class WorkError(Exception):
    """A file could not be measured, through no fault that is known to be the file's."""


def attempt(task: Task[T], job: Job, item: Any) -> T | Exception:
    """Give a task's answer or its error, in a form that any process can unpickle."""
    try:
        return task(job, item)
    except InputError as error:
        return type(error)(str(error))  # Its traceback would keep the file's samples alive.
    except MemoryError:
        return WorkError("there was not enough memory to measure it. Use fewer --jobs.")
    except Exception as error:
        return WorkError(
            f"this program failed on it ({type(error).__name__}: {error}). `excitability measure` "
            "on the file shows where; please report that."
        )


class Workers:
    """Work in this process."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def map(self, task: Task[T], items: Iterable[Any]) -> Iterator[T | Exception]:
        """Give `attempt` of each item, in the items' order."""
        return (attempt(task, self.job, item) for item in items)

    def close(self) -> None:
        """Drop the work that is unfinished."""


class Pool(Workers, ABC):
    """Work elsewhere. The order of the answers is kept, so the store ends the same."""

    @abstractmethod
    def slots(self) -> int:
        """Say how many tasks can usefully be under way now."""

    @abstractmethod
    def submit(self, task: Task[T], item: Any) -> Future[T | Exception]: ...

    def answer(self, future: Future[T | Exception]) -> T | Exception:
        return future.result()

    def map(self, task: Task[T], items: Iterable[Any]) -> Iterator[T | Exception]:
        queue: deque[Future[T | Exception]] = deque()
        left, is_spent = iter(items), False
        while queue or not is_spent:
            slots, busy = self.slots(), [future for future in queue if not future.done()]
            while not is_spent and len(busy) < slots and len(queue) < _AHEAD * slots:
                if not (is_spent := (item := next(left, None)) is None):
                    queue.append(self.submit(task, item))
                    busy.append(queue[-1])
            if queue and queue[0].done():
                yield self.answer(queue.popleft())
            else:
                wait(busy, _POLL_S, FIRST_COMPLETED)
