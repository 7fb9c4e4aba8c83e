"""Deliver a block of pulses: when, in what order, within which limits, and under whose eye.

Its public names are the two phase estimators. Every module in it is internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from monitor.probing.phase.autoregressive import AutoregressiveEstimator
    from monitor.probing.phase.estimator import PhaseEstimator

__all__ = ["AutoregressiveEstimator", "PhaseEstimator"]
_MODULES = {"AutoregressiveEstimator": "autoregressive", "PhaseEstimator": "estimator"}


def __getattr__(name: str) -> Any:
    # Imported on first use, as SciPy is slow to load and most beds never need it.
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.phase.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
