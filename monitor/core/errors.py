"""Errors whose messages are written for users: where, what was found, and what to do."""

from enum import StrEnum


class InputError(ValueError):
    """Input that is refused: a file, a setting or an argument."""


class RecordingError(InputError):
    """A recording that cannot be used as it is."""


class NotARecordingError(RecordingError):
    """A file that holds no EEG. In a folder it is passed over, and is no failure."""


class NotMeasurableError(InputError):
    """Data that cannot support a feature. The message becomes the missing value's reason."""


class StoreError(Exception):
    """The store could not be opened, read or written."""


class ClusterError(Exception):
    """A cluster cannot be reached, or cannot do the work."""


class DaemonError(Exception):
    """The daemon does not run, does not answer, or could not do what it was asked."""


class Cause(StrEnum):
    """Why stimulation stopped."""

    OPERATOR = "operator"
    EXPIRED = "expired"
    SHUTDOWN = "shutdown"
    CRASH = "crash"
    CLOCK = "clock"
    LIMIT = "limit"
    DEVICE = "device"
    HOT_COIL = "hot_coil"
    EEG = "eeg"
    NO_ARTIFACT = "no_artifact"
    DISCHARGES = "discharges"
    ATTACK = "attack"
    STORAGE = "storage"
    UNANSWERED = "unanswered"
    EMG = "emg"
    NO_MOMENT = "no_moment"


class Stop(Exception):
    """Stimulation must stop, and stay stopped until an operator arms it again."""

    def __init__(self, cause: Cause, reason: str) -> None:
        super().__init__(reason.encode(errors="backslashreplace").decode())  # It must be storable.
        self.cause = cause
