"""Measure cortical excitability from EEG responses to weak stimuli.

The public Python interface is `monitor.measure`, `monitor.features` and `monitor.InputError`.
Every other module is internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from monitor.core.errors import InputError
from monitor.core.version import __version__

if TYPE_CHECKING:
    from monitor import features
    from monitor.service.measuring import measure

__all__ = ["InputError", "__version__", "features", "measure"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `excitability --help` answers at once.
    if name == "measure":
        return importlib.import_module("monitor.service.measuring").measure
    if name == "features":
        return importlib.import_module("monitor.features")
    raise AttributeError(f"module 'monitor' has no attribute {name!r}")
