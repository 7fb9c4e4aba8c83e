"""The daemon's log: on the console, and in a file of bounded size."""

import logging
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from logging.handlers import RotatingFileHandler
from pathlib import Path

_FILE_BYTES, _OLD_FILES = 5_000_000, 3
_WAITING_LINES = 10_000


class _Outlet(logging.Handler):
    """Writes from its own thread. A paused console or a slow disk must hold up no bed."""

    def __init__(self, write: Callable[[str], object]) -> None:
        super().__init__()
        self._lines: queue.Queue[str | None] = queue.Queue(_WAITING_LINES)
        self._thread = threading.Thread(target=self._drain, args=(write,), daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="seconds")
        level = f"{record.levelname}: " * (record.levelno >= logging.WARNING)
        with suppress(queue.Full):
            self._lines.put_nowait(f"{time} {level}{self.format(record)}")

    def finish(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
            self._thread.join(2)

    def _drain(self, write: Callable[[str], object]) -> None:
        for line in iter(self._lines.get, None):
            with suppress(OSError):
                write(line)


class _File(RotatingFileHandler):
    """Says once that it cannot be written. `logging` would print a traceback for every line."""

    def __init__(self, path: Path, console: _Outlet) -> None:
        super().__init__(path, "a", _FILE_BYTES, _OLD_FILES, "utf-8")
        self._console, self._n_failures = console, 0

    def write(self, line: str) -> None:
        before = self._n_failures
        self.emit(logging.makeLogRecord({"msg": line}))
        if self._n_failures == before:
            self._n_failures = 0

    def handleError(self, record: logging.LogRecord) -> None:
        if not self._n_failures:
            text = f"{self.baseFilename} cannot be written, and may lack lines: {sys.exception()}"
            facts = {"msg": text, "levelno": logging.WARNING, "levelname": "WARNING"}
            self._console.emit(logging.makeLogRecord(facts))
        self._n_failures += 1


@contextmanager
def logging_to(console: Callable[[str], None], home: Path | None = None) -> Iterator[None]:
    logger, outlets = logging.getLogger("monitor"), [_Outlet(console)]
    file = home and _File(home / "daemon.log", outlets[0])
    if file:
        outlets.append(_Outlet(file.write))
    logger.setLevel(logging.INFO)
    for outlet in outlets:
        logger.addHandler(outlet)
    try:
        yield
    finally:
        for outlet in reversed(outlets):  # The console last, for what the file has to say.
            logger.removeHandler(outlet)
            outlet.finish()
        if file:
            with suppress(OSError):
                file.close()
