"""What every source of live EEG gives."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import Cause, Stop


class EegError(Stop):
    """The EEG is absent, late or broken, so nobody would see what a pulse did."""

    def __init__(self, reason: str) -> None:
        super().__init__(Cause.EEG, reason)


class Layout(NamedTuple):
    """What a stream holds."""

    labels: tuple[str, ...]
    sfreq: float
    others: frozenset[str] = frozenset()  # The channels that the stream says are not EEG.
    is_live: bool = True  # Else it is replayed or simulated.


class Chunk(NamedTuple):
    """What has arrived since the last one. Times are on `Clock.uptime`."""

    microvolts: NDArray[np.float32]  # Of shape (samples, channels).
    times_s: NDArray[np.float64]
    triggers_s: list[float]


class Amplifier(Protocol):
    """Any call but `close` may raise `EegError`."""

    def open(self) -> Layout: ...

    def pull(self) -> Chunk:
        """Return at once, with or without samples."""

    def close(self) -> None: ...
