"""Time each feature beside its NumPy and SciPy reference: `python -m benchmarks.kernels`."""

import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks import reference
from monitor import features

# Name, shape, rate, tmin, the least acceptable ratio, and the value with its error and chance.
CASES = [
    ("phase_clustering", (100, 64, 4000), 4000, -0.5, 25, "rpci rpci_se nnei_se rpci_chance"),
    ("phase_variance", (100, 120, 1000), 1000, -0.5, 20, "mean se chance"),
    ("coherence", (100, 128, 2048), 512, -1.0, 10, "mean se chance"),
]


def median_ms(*calls: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Give each call's median time. They take turns, so that a busy spell slows all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, kept in zip(calls, times, strict=True):
            # The first half second warms up, and lets the last job's BLAS threads stop spinning.
            for spell in ([], kept):
                end = time.perf_counter() + 0.5
                while (start := time.perf_counter()) < end:
                    call()
                    spell.append(time.perf_counter() - start)
    return [1e3 * statistics.median(kept) for kept in times]


def read_all(call: Callable[[], Any], names: list[str]) -> list[float]:
    result = call()
    return [getattr(result, name) for name in names]


def main() -> int:
    print("| Kernel | Reference, ms | Kernel, ms | Ratio | With error and chance, ms | Off by |")
    print("|---|---|---|---|---|---|")
    too_slow = False
    for name, shape, sfreq, tmin, least, fields in CASES:
        epochs = np.random.default_rng(0).standard_normal(shape, np.float32)
        plain = partial(getattr(reference, name), epochs, sfreq, tmin)
        fast = partial(getattr(features, name), epochs, sfreq, tmin)
        slow_ms, fast_ms, full_ms = median_ms(plain, fast, partial(read_all, fast, fields.split()))
        difference = abs(read_all(fast, fields.split())[0] - plain()[0])
        too_slow |= slow_ms / fast_ms < least
        print(
            f"| `{name}` | {slow_ms:.0f} | {fast_ms:.2f} | {slow_ms / fast_ms:.0f}x "
            f"| {full_ms:.0f} | {difference:.0e} |"
        )
    return int(too_slow)


if __name__ == "__main__":
    sys.exit(main())
