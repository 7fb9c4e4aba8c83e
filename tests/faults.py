"""A backfill's tasks with faults in them. Worker processes import these."""

import os
import signal
from pathlib import Path

from monitor.service.backfill.run import _measure

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


def fuses(path: Path) -> list[Path]:
    return sorted(path.parent.glob(f".{path.name}.fuse*"))


def set_fuses(path: Path, count: int) -> Path:
    """Have a file kill so many of the workers that measure it."""
    for number in range(count):
        path.with_name(f".{path.name}.fuse{number}").touch()
    return path


def measure_or_die(job, item):
    for fuse in fuses(item[0].path):
        fuse.unlink()
        os.kill(os.getpid(), KILL)
    return _measure(job, item)
