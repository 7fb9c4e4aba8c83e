"""Load a forecasting model, without the libraries that running one needs."""

from collections.abc import Iterable
from pathlib import Path

from monitor.core.errors import InputError
from monitor.core.settings import loading as settings
from monitor.core.settings.model import Model
from monitor.features.analyses.table import ANALYSES


def load_model(name: str | Path, imported: Iterable[str] = ()) -> Model:
    """Load a model by its name or path. It may also list the features in `imported`."""
    path = settings.locate("model", name)
    model = settings.checked(Model, settings.read_table(path), path)
    known = [output for analysis in ANALYSES.values() for output in analysis.outputs]
    known += sorted(set(imported) - set(known))
    for feature in model.tracking.features or ():
        if feature not in known and not any(a.can_give(feature) for a in ANALYSES.values()):
            raise InputError(
                f"{path}: tracking.features: {settings.unknown('feature', feature, known)}"
            )
    return model
