"""What `targets` and `localize` share."""

from pathlib import Path
from typing import Annotated

from monitor.cli.options import option
from monitor.core.errors import InputError

OutputFolder = Annotated[
    Path | None, option("--output", "FOLDER", "Where to write. Default: a new folder here.")
]


def require_imaging(command: str) -> None:
    try:
        import nibabel  # noqa: F401
        import nilearn  # noqa: F401
    except ImportError:
        raise InputError(
            f"`{command}` needs the imaging extra. Install it with: "
            "pip install 'excitability-monitor[imaging]'"
        ) from None
