"""Workers of a dask.distributed scheduler. They read and measure; only the caller has the store."""

import logging
import pickle
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from pathlib import Path
from typing import Any

from monitor.core.errors import ClusterError, InputError
from monitor.core.version import __version__
from monitor.service.backfill.processes import lost
from monitor.service.backfill.recording import Job
from monitor.service.backfill.workers import Pool, T, Task, attempt

_RECOUNT_S = 2.0
_CHECKED_FOLDERS = 8
_RESUME = "What was stored is kept; run the command again to go on."
# Readers collect warnings, which are global to a process. The kernels have threads of their own.
_ONE_AT_A_TIME = threading.Lock()


class Cluster(Pool):
    """The scheduler gives a lost worker's task to another. Workers may come and go."""

    def __init__(
        self, job: Job, address: str, paths: list[Path], say: Callable[[str], None]
    ) -> None:
        """`paths` are those that the user gave."""
        super().__init__(job)
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--cluster needs Dask. Install it with: pip install 'excitability-monitor[cluster]'"
            ) from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # Its errors are raised too.
        if address.startswith("tls://") and not _has_keys():
            raise InputError(
                f"--cluster {address}: no usable TLS certificate and key are set. Check the paths "
                "under distributed.comm.tls in Dask's settings; `~` is not expanded there."
            )
        try:
            self._client = distributed.Client(address, set_as_default=False)
        except ValueError as error:
            raise InputError(
                f"--cluster {address}: not a scheduler's address ({error}). Give one such as "
                "tcp://node17:8786."
            ) from None
        except (OSError, RuntimeError, TypeError) as error:
            raise ClusterError(
                f"{address}: no Dask scheduler answers there ({error}). Start one with `dask "
                "scheduler`, and give the address that it prints."
            ) from None
        self._address, self._say = address, say
        folders = (path if path.is_dir() else path.parent for path in paths if path.exists())
        self._folders = sorted({folder.absolute() for folder in folders})[:_CHECKED_FOLDERS]
        self._executor = self._client.get_executor(pure=False)
        # The job can be large, so it travels to each worker once.
        self._job = self._client.submit(bytes, pickle.dumps(job), pure=False)
        self._count, self._counted_s = -1, -_RECOUNT_S
        self._unanswered: dict[Future[Any], tuple[Task[Any], Any]] = {}

    def slots(self) -> int:
        # So that tasks seldom wait at a worker, and share the blame for one that kills it.
        if time.monotonic() - self._counted_s >= _RECOUNT_S:
            before, self._count = self._count, len(self._reaching(self._client.nthreads))
            self._counted_s = time.monotonic()
            if before and not self._count:
                self._say(f"Waiting for workers to join {self._address}.")
        return max(1, self._count)

    def submit(self, task: Task[T], item: Any) -> Future[T | Exception]:
        work = __version__, self._folders, pickle.dumps((task, item))
        future = self._reaching(lambda: self._executor.submit(_work, self._job, *work))
        self._unanswered[future] = task, item
        return future

    def answer(self, future: Future[T | Exception], n_lost: int = 0) -> T | Exception:
        from distributed import KilledWorker

        work = self._unanswered.pop(future)
        try:
            return future.result()
        except KilledWorker as error:
            if n_lost:
                return lost(n_lost + error.allowed_failures + 1)
            # Dask blames every task that a lost worker held, so this one is tried by itself.
            wait(self._unanswered)
            return self.answer(self.submit(*work), error.allowed_failures + 1)
        except ClusterError:
            raise
        except CancelledError:
            raise self._gone() from None
        except Exception as error:
            raise ClusterError(
                f"{self._address}: the cluster cannot run this program ({type(error).__name__}: "
                f"{error}). Start its scheduler and workers from this Python environment."
            ) from None

    def close(self) -> None:
        self._client.close()

    def _reaching(self, call: Callable[[], T]) -> T:
        try:
            return call()
        except Exception:  # Dask has many ways to say it.
            raise self._gone() from None

    def _gone(self) -> ClusterError:
        return ClusterError(f"{self._address}: the scheduler was lost or restarted. {_RESUME}")


def _has_keys() -> bool:
    from distributed import Security

    try:
        return Security().get_connection_args("client")["ssl_context"] is not None
    except OSError:
        return False


def _work(job: bytes, version: str, folders: list[Path], work: bytes) -> Any:
    worker = f"The worker on {socket.gethostname()}"
    if version != __version__:
        raise ClusterError(
            f"{worker} has version {__version__} of this program, not {version}. Start it from "
            f"this Python environment. {_RESUME}"
        )
    if unseen := next((path for path in folders if not path.exists()), None):
        raise ClusterError(
            f"{worker} cannot see {unseen}. Workers read the files themselves, so each needs "
            f"them at that path. {_RESUME}"
        )
    task, item = pickle.loads(work)
    with _ONE_AT_A_TIME:
        return attempt(task, pickle.loads(job), item)
