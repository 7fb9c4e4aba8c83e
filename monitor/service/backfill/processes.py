"""Worker processes on this computer.

The standard library's pool is not used: one lost process breaks all of it, and its processes
outlive a parent that is killed.
"""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import numba

from monitor.service.backfill.recording import Job
from monitor.service.backfill.workers import Pool, T, Task, WorkError, attempt

_ATTEMPTS = 3
_THREAD_LIMITS = ("NUMBA", "OPENBLAS", "OMP", "MKL")


class Processes(Pool):
    """Each process is started when it is first needed, and is served by a thread of its own."""

    def __init__(self, job: Job, count: int) -> None:
        super().__init__(job)
        self._count, self._threads = count, ThreadPoolExecutor(count)
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._is_closed = threading.Lock(), False

    def slots(self) -> int:
        return 2 * self._count  # So that none is idle while the store is written.

    def submit(self, task: Task[T], item: Any) -> Future[T | Exception]:
        return self._threads.submit(self._ask, task, item)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for process in self._processes.values():
                process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes.values():
            _reap(process)

    def _ask(self, task: Task[T], item: Any) -> T | Exception:
        me = threading.get_ident()
        for _ in range(_ATTEMPTS):
            messages: list[object] = [(task, item)]
            with self._lock:
                if self._is_closed:
                    break
                if me not in self._processes:
                    self._processes[me] = self._start()
                    messages.insert(0, self.job)
                process = self._processes[me]
            assert process.stdin and process.stdout
            try:
                process.stdin.write(b"".join(map(pickle.dumps, messages)))
                process.stdin.flush()
                return pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                with self._lock:
                    _reap(self._processes.pop(me))
        return lost(_ATTEMPTS)

    def _start(self) -> subprocess.Popen[bytes]:
        threads = str(max(1, numba.config.NUMBA_NUM_THREADS // self._count))
        limits = {f"{name}_NUM_THREADS": threads for name in _THREAD_LIMITS}
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | limits | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Ctrl-C is for the parent, which ends these.
            process_group=None if sys.platform == "win32" else 0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )


def lost(times: int) -> WorkError:
    return WorkError(
        f"the worker that read it was lost {times} times, perhaps for want of memory. Give each "
        "worker more, or use fewer, and run the command again."
    )


def _reap(process: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), process:  # Closing flushes, and the pipe may be broken.
        process.kill()
    process.wait()


def _serve() -> None:
    # Libraries may print, or look at the standard input, so the pipes move out of their way.
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    asked: SimpleQueue[Any] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                asked.put(pickle.load(questions))
        finally:
            os._exit(0)  # The parent has gone, also if it was killed.

    threading.Thread(target=listen, daemon=True).start()
    job = asked.get()
    with suppress(BrokenPipeError):
        while True:
            task, item = asked.get()
            pickle.dump(attempt(task, job, item), answers)
            answers.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
