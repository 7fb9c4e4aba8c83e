"""Write a patient's stored features as a BIDS derivative."""

import csv
import json
import re
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any

from monitor.core.clock import iso
from monitor.core.errors import InputError
from monitor.core.settings.loading import digest
from monitor.core.text import no_formula
from monitor.core.version import __version__
from monitor.store.database import Store
from monitor.store.exports import EXPORTS
from monitor.store.patients import Patient

_NAME = "excitability-monitor"
# A recording in a BIDS folder: its root, its path from there, its folder and its entities.
_SOURCE = re.compile(
    r"(.*)/(((sub-[a-zA-Z\d+]+)/(?:ses-[a-zA-Z\d+]+/)?i?eeg)/(\4(?:_[a-z]+-[a-zA-Z\d+]+)*)_i?eeg\.\w+)"
)
_COLUMNS = {
    "time": "The block's first pulse, in UTC.",
    "end": "Its last pulse, in UTC.",
    "feature": "The feature's name.",
    "value": "The feature's value; n/a if it could not be measured.",
    "se": "The value's standard error.",
    "chance": "The value to expect without a response.",
    "n_trials": "The trials that it was measured from.",
    "method": "How it was measured, where there is more than one way.",
    "reason": "Why there is no value.",
    "flags": "Warnings about the block, separated by spaces.",
    "version": "The version of the software that measured it.",
}


def write_derivative(store: Store, patient: Patient, folder: Path) -> list[Path]:
    """Write a table for each series, and of BIDS data for each run; give the tables' paths.

    They replace this patient's earlier tables. Other patients' are kept.
    """
    description = _description(folder)
    with store.reading() as connection:
        values, series = (
            [dict(zip(header, row, strict=True)) for row in rows]
            for header, rows in (
                EXPORTS[key](connection, patient) for key in ("features", "series")
            )
        )
    if not values:
        raise InputError(
            f"Patient {patient.id!r} has no features yet. Run `excitability backfill`."
        )
    known = {each["series"]: each for each in series}
    tables: dict[Path, list[dict[str, Any]]] = defaultdict(list)
    sources: dict[Path, set[str]] = defaultdict(set)
    for row in values:
        name, source = _place(patient, row, known[row["series"]], description["DatasetLinks"])
        tables[folder / name].append(row)
        sources[folder / name].update(filter(None, [source]))
    owners = {path: _json(path).get("Patient") for path in folder.glob("sub-*/**/*_features.json")}
    subjects = {stem.relative_to(folder).parts[0].casefold() for stem in tables}
    for path, owner in owners.items():
        if owner != patient.id and path.relative_to(folder).parts[0].casefold() in subjects:
            raise InputError(f"{path}: it belongs to patient {owner!r}. Give another --output.")
    _write_json(folder / "dataset_description.json", description)
    if not (ignored := folder / ".bidsignore").exists():  # BIDS has no suffix for features.
        ignored.write_text("*_features.tsv\n*_features.json\n", "utf-8")
    for stem, rows in tables.items():
        own = known[rows[0]["series"]]
        sidecar = {"Patient": patient.id, "Simulated": patient.simulated}
        sidecar |= {
            key.title(): own[key] for key in ("series", "schedule", "condition", "definition")
        }
        sidecar |= {"Sources": sorted(sources[stem])}
        sidecar |= {name: {"Description": text} for name, text in _COLUMNS.items()}
        _write_json(stem.with_suffix(".json"), sidecar)
        with stem.with_suffix(".tsv").open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            writer.writerow(_COLUMNS)
            writer.writerows([_cell(row[name]) for name in _COLUMNS] for row in rows)
    for path, owner in owners.items():
        if owner == patient.id and path.with_suffix("") not in tables:
            path.with_suffix(".tsv").unlink(missing_ok=True)
            path.unlink()
    return [stem.with_suffix(".tsv") for stem in tables]


def _description(folder: Path) -> dict[str, Any]:
    """Keep what the user added to it. Another data set's folder is never written to."""
    path = folder / "dataset_description.json"
    earlier = _json(path) if path.is_file() else {}
    is_own = _NAME in json.dumps(earlier.get("GeneratedBy"))
    if not is_own and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(
            f"{folder}: it holds other data. Give a new folder, such as "
            f"{folder / 'derivatives' / 'excitability'}."
        )
    usual = {"Name": "Cortical excitability", "BIDSVersion": "1.10.0", "DatasetLinks": {}}
    made = {"DatasetType": "derivative", "GeneratedBy": [{"Name": _NAME, "Version": __version__}]}
    return usual | earlier | made


def _place(
    patient: Patient, row: dict[str, Any], series: dict[str, Any], links: dict[str, str]
) -> tuple[str, str | None]:
    """Give a value's table, and the BIDS URI of its recording. Its data set is added to `links`."""
    ending = f"desc-{_label(series['schedule'])}Series{series['series']}_features"
    found = _SOURCE.fullmatch(str(row["source"]).replace("\\", "/"))
    if found and Path(found[1]).is_absolute():
        root = Path(found[1]).as_uri()
        links[name := f"raw{digest(root)[:6]}"] = root
        return f"{found[3]}/{found[5]}_{ending}", f"bids:{name}:{found[2]}"
    subject = f"sub-{_label(patient.id.removeprefix('sub-'))}"
    channels = series["definition"].get("settings", {}).get("channels", {})
    kind = "ieeg" if channels.get("intracranial") else "eeg"
    return f"{subject}/{kind}/{subject}_{ending}", None


def _label(text: str) -> str:
    return re.sub(r"[^a-zA-Z0-9]", "", text)[:60] or digest(text)[:8]


def _cell(value: Any) -> Any:
    if isinstance(value, datetime):
        return iso(value)
    if isinstance(value, str | list):
        text = " ".join(value.split() if isinstance(value, str) else value)
        return no_formula(text) or "n/a"
    return "n/a" if value is None else value


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{path}: not a JSON object. Correct it, or give a new folder.") from None


def _write_json(path: Path, document: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document, indent=2, ensure_ascii=False) + "\n", "utf-8")
