"""Errors whose messages are written for users: where, what was found, and what to do."""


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
