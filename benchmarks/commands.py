"""Time whole commands beside a bare Python start: `python -m benchmarks.commands`."""

import os
import statistics
import subprocess
import sys
import tempfile
import time


def seconds(arguments: list[str], environment: dict[str, str], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, check=True
        )
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        # An empty cache, so that the first demo pays for compiling.
        environment = os.environ | {"EXCITABILITY_HOME": folder, "NUMBA_CACHE_DIR": folder}
        bare = seconds(["-c", "pass"], environment, 11)
        cases = [
            ("`--help`", seconds(["-m", "monitor", "--help"], environment, 11), 0.3),
            ("`demo`, compiling", seconds(["-m", "monitor", "demo"], environment, 1), 90),
            ("`demo`, cached", seconds(["-m", "monitor", "demo"], environment, 1), 90),
        ]
    print(f"| Command | Seconds | Times a bare Python start ({bare:.3f} s) |\n|---|---|---|")
    for name, taken, _ in cases:
        print(f"| {name} | {taken:.2f} | {taken / bare:.0f}x |")
    return int(any(taken > limit for _, taken, limit in cases))


if __name__ == "__main__":
    sys.exit(main())
