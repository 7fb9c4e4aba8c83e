"""Compile kernels on first use, and share their work among threads."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Sums may be reordered and fused, so that loops vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract"}

# Below this many multiplications, waking a thread costs more than it saves.
_MIN_SHARED_WORK = 2_000_000

_this_thread = threading.local()


class _OptionalCache(FunctionCache):
    """A disk cache whose failure (a full disk, a cut file) costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own method first imports all that compiling needs, SciPy too. That is slow,
            # and a kernel, which uses no runtime library, loads without it.
            return self._load_overload(sig, target_context)
        except Exception:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            return


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with numba on first use, cached on disk where that is possible.

    A kernel cannot allocate: its caller passes outputs and scratch space. In return, slices need
    no reference counts, which two threads would fight over.
    """
    options = {"nogil": True, "fastmath": _REORDER, "error_model": "numpy", "_nrt": False}
    compiled = numba.njit(**options)(function)
    try:
        compiled._cache = _OptionalCache(function)
    except (RuntimeError, OSError):  # No folder can be written: compile in every process.
        return compiled
    return compiled


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="kernel")


def share(function: Callable[[int, int], None], count: int, work: int) -> None:
    """Call `function(first, stop)` on parts of `range(count)`, one part to a thread.

    Numba's own `parallel=True` is avoided: depending on its threading layer, it aborts the
    process when two threads call a kernel at once, or after a fork.
    """
    parts = min(count, numba.config.NUMBA_NUM_THREADS, max(1, work // _MIN_SHARED_WORK))
    if parts < 2 or getattr(_this_thread, "has_part", False):  # Parts must not wait for the pool.
        function(0, count)
        return
    edges = [count * part // parts for part in range(parts + 1)]

    def run(part: int) -> None:
        _this_thread.has_part = True
        try:
            function(edges[part], edges[part + 1])
        finally:
            _this_thread.has_part = False

    others = [_pool(os.getpid()).submit(run, part) for part in range(1, parts)]
    try:
        run(0)
    finally:
        wait(others)
    for other in others:
        other.result()
