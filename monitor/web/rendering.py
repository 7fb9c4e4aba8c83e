"""Templates, and the files that pages load. Nothing comes from another host."""

import zlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2

from monitor.core.measurement import CORE_FEATURES, phase_words
from monitor.core.text import counted
from monitor.core.version import __version__
from monitor.web import words

_FOLDER = Path(__file__).parent
# Not by `mimetypes`, which on Windows gives whatever the registry says.
MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


@cache
def assets() -> dict[str, bytes]:
    plotly = find_spec("plotly")
    if plotly is None or plotly.origin is None:
        raise ModuleNotFoundError("plotly is not installed")
    paths = [Path(plotly.origin).parent / "package_data" / "plotly.min.js"]
    paths += (path for path in (_FOLDER / "static").iterdir() if path.suffix in MEDIA_TYPES)
    return {path.name: path.read_bytes() for path in paths}


@cache
def _asset_url(name: str) -> str:
    """It changes with the content, so that browsers can keep the file for good."""
    return f"/static/{name}?v={zlib.crc32(assets()[name]):08x}"


def patient_url(patient: str) -> str:
    return f"/patients/{quote(patient, safe='')}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(_FOLDER / "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals |= {
    "words": words,
    "counted": counted,
    "phase_words": phase_words,
    "asset": _asset_url,
    "patient_url": patient_url,
    "version": __version__,
    "core_features": CORE_FEATURES,
}


def render(page: str, /, **facts: Any) -> str:
    return _TEMPLATES.get_template(f"{page}.html").render(facts)
