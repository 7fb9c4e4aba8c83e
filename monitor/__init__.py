"""Measure cortical excitability from EEG responses to weak stimuli.

The public Python interface is `monitor.measure`, `monitor.features`, the phase estimators in
`monitor.probing`, and `monitor.InputError`. Every other module is internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from monitor.core.errors import InputError
from monitor.core.version import __version__

if TYPE_CHECKING:
    from monitor import features, probing
    from monitor.service.measuring import measure

__all__ = ["InputError", "__version__", "features", "measure", "probing"]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `excitability --help` answers at once.
    if name == "measure":
        return importlib.import_module("monitor.service.measuring").measure
    if name in ("features", "probing"):
        return importlib.import_module(f"monitor.{name}")
    raise AttributeError(f"module 'monitor' has no attribute {name!r}")
