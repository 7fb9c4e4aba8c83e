"""A patient's record as one HTML file, which needs no server and no network."""

import base64
import hashlib
import os
import platform
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from monitor.plots.analyses import Facts, drawable, png
from monitor.plots.history import history_figure
from monitor.service import context, overview
from monitor.service.history import load_history
from monitor.store import history
from monitor.store.database import Store
from monitor.store.details import load_details
from monitor.store.listings import one_block
from monitor.store.patients import Patient
from monitor.web.rendering import assets, render

_LIBRARIES = "numpy", "scipy", "numba", "mne", "statsmodels", "scikit-learn", "pandas", "plotly"
_MOST_BLOCKS = 6


def report_html(
    connection: sa.Connection, patient: Patient, now: datetime, control: Patient | None = None
) -> str:
    standing, record = (
        overview.standing(connection, patient, now),
        load_history(connection, patient, now),
    )
    # A browser reads every line end as \n before it checks a script's hash.
    texts = {name: data.decode().replace("\r\n", "\n") for name, data in assets().items()}
    scripts = [texts["plotly.min.js"], texts["report.js"]]
    hashes = (base64.b64encode(hashlib.sha256(each.encode()).digest()).decode() for each in scripts)
    return render(
        "report",
        patient=patient,
        now=now,
        standing=standing,
        record=record,
        figure=history_figure(record),
        published=context.beside_published(connection, patient),
        control=control,
        sites=context.late_responses(connection, patient, control),
        quotient=context.quotient,
        latest=_latest_figures(connection, patient),
        skill=overview.skill(connection, patient, now),
        windows={risk.model: overview.windows(connection, risk.track) for risk in standing.risks},
        series=history.series_in_use(connection, patient),
        counts=history.block_counts(connection, patient),
        versions=history.versions(connection, patient),
        libraries={"Python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
        style=texts["style.css"],
        scripts=scripts,
        hashes=" ".join(f"'sha256-{each}'" for each in hashes),
    )


def _latest_figures(connection: sa.Connection, patient: Patient) -> list[tuple[Any, list[Any]]]:
    """Draw the newest block of the newest series that have figures. ICA's stay on the dashboard."""
    found: list[tuple[Any, list[Any]]] = []
    for series in sorted(history.series_in_use(connection, patient), key=lambda s: s.last)[::-1]:
        number = history.latest_with_details(connection, series.id)
        if number and len(found) < _MOST_BLOCKS and (row := one_block(connection, patient, number)):
            facts = Facts(load_details(connection, number), row["quality"])
            kinds = drawable({*facts.details, *facts.quality})
            images = [
                (kind, base64.b64encode(png(name, facts)).decode())
                for name, kind in kinds.items()
                if not name.startswith("ica")
            ]
            found.append((row, images))
    return sorted(found, key=lambda each: each[0]["series"])


def write_report(
    store: Store, patient: Patient, now: datetime, path: Path, control: Patient | None = None
) -> None:
    """A new file can be read by its owner only, like the store."""
    with store.reading() as connection:
        content = report_html(connection, patient, now, control).encode(errors="backslashreplace")
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
