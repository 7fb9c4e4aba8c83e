"""Write, describe and store the targets that a scan gives."""

from datetime import datetime
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from monitor.core.targets import TARGET, TARGET_NAMES
from monitor.core.version import __version__
from monitor.plots.targets import Site, targets_figure
from monitor.research.imaging import connectivity
from monitor.research.imaging.anatomy import Volume
from monitor.research.imaging.targets import Targeting
from monitor.service.outputs import filling, millimetres, write_document, write_table
from monitor.store.database import Store
from monitor.store.patients import Patient, ensure_patient
from monitor.store.profile import Finding, add_finding, current_findings

_FILES = {
    "map": "connectivity.nii.gz",
    "p_map": "p_corrected.nii.gz",
    "regions": "targets.nii.gz",
    "table": "targets.csv",
    "figure": "targets.png",
    "summary": "targets.json",
}
_REGION_MM = 5.0
_MNI_CODE = 4


def write_targets(result: Targeting, folder: Path) -> dict[str, Any]:
    """Write the maps, the table and the figure, and give the document that describes them."""
    document = _document(result) | {"files": {k: str(folder / name) for k, name in _FILES.items()}}
    places = result.anatomy.places_mm
    regions = np.zeros(len(places), np.uint8)
    for label, index in enumerate(result.targets.values(), 1):
        regions[np.linalg.norm(places - places[index], axis=1) <= _REGION_MM] = label
    numbers = "r", "p_corrected", "depth_mm"
    rows = [
        (name, *target["coordinates_mm"], target["space"], *(target[key] for key in numbers))
        for name in TARGET_NAMES
        if (target := document[name])
    ]
    with filling(folder) as draft:
        _save(result, result.volume(result.found.r), draft / _FILES["map"])
        _save(result, result.volume(result.found.p.astype(np.float32), 1), draft / _FILES["p_map"])
        _save(result, result.volume(regions), draft / _FILES["regions"])
        header = "name", "x_mm", "y_mm", "z_mm", "space", *numbers
        write_table(draft / _FILES["table"], header, rows)
        _draw(result, draft / _FILES["figure"])
        write_document(draft / _FILES["summary"], document)
    return document


def store_targets(
    store: Store, patient: Patient, document: dict[str, Any], now: datetime
) -> list[str]:
    """Store the targets that were found. Give the names under which an older one still holds."""
    found = [name for name in TARGET_NAMES if document[name]]
    source = {"file": Path(document["file"]).name, "seed": document["seed"]["name"]}
    with store.writing() as connection:
        if found:
            ensure_patient(connection, patient, now)
        for name in found:
            data = document[name] | source | {"version": __version__}
            add_finding(connection, patient, Finding(TARGET, name, now, data))
        return [name for name in current_findings(connection, patient, TARGET) if name not in found]


def _document(result: Targeting) -> dict[str, Any]:
    anatomy, found = result.anatomy, result.found

    def target(index: int) -> dict[str, Any]:
        place = millimetres(anatomy.places_mm[index])
        return {
            "mni": place if anatomy.space == "MNI" else None,
            "coordinates_mm": place,
            "space": anatomy.space,
            "depth_mm": round(float(anatomy.depth_mm[index]), 1),
            "r": round(float(found.r[index]), 3),
            "p_corrected": round(float(found.p[index]), 3),
        }

    targets = {name: target(index) for name, index in result.targets.items()}
    places = anatomy.places_mm[list(result.targets.values())]
    apart_mm = round(float(np.linalg.norm(places[0] - places[1])), 1) if len(places) > 1 else None
    return {
        "file": str(result.scan.path),
        "seed": {"name": result.seed.name, "centre_mm": millimetres(result.seed.centre_mm)},
        "space": anatomy.space,
        "space_evidence": anatomy.evidence,
        **{name: targets.get(name) for name in TARGET_NAMES},
        "reason": result.reason,
        "apart_mm": apart_mm,
        "n_significant": int((found.p <= connectivity.ALPHA).sum()),
        "n_volumes": result.scan.n_volumes,
        "tr_s": result.scan.tr_s,
        "degrees_of_freedom": found.dof,
        "confounds": result.confounds,
        "method": {
            "band_hz": connectivity.BAND_HZ,
            "fwhm_mm": connectivity.FWHM_MM,
            "n_compcor": connectivity.N_COMPCOR,
            "n_surrogates": connectivity.N_SURROGATES,
            "alpha": connectivity.ALPHA,
        },
        "notes": result.notes,
        "version": __version__,
    }


def _save(result: Targeting, volume: NDArray, path: Path) -> None:
    """Write on the scan's grid, under a new header: the scan's own may name the person."""
    image, header = nib.Nifti1Image(volume, result.scan.affine), result.scan.image.header
    code = int(header["sform_code"] or header["qform_code"])
    if result.anatomy.space == "MNI":
        code = _MNI_CODE
    elif code == _MNI_CODE:
        code = 2  # "Aligned to something".
    image.set_sform(result.scan.affine, code)
    image.set_qform(result.scan.affine, code)
    image.header.set_xyzt_units("mm")
    image.to_filename(path)


def _draw(result: Targeting, path: Path) -> None:
    anatomy, found = result.anatomy, result.found
    significant = np.where(found.p <= connectivity.ALPHA, found.r, np.float32(0))
    overlay = Volume(result.volume(significant), result.scan.affine)
    places = {"seed": result.seed.centre_mm}
    places |= {name: anatomy.places_mm[index] for name, index in result.targets.items()}
    space = "MNI space" if anatomy.space == "MNI" else "the image's own space, not MNI"
    title = f"{result.scan.path.name}, in {space}"
    figure = targets_figure(
        [Site(name, place, result.series[name]) for name, place in places.items()],
        anatomy.background.at,
        lambda points: overlay.at(points, 0),
        np.array([anatomy.places_mm.min(axis=0), anatomy.places_mm.max(axis=0)]),
        result.scan.tr_s,
        title + (f"\n{result.reason.capitalize()}." if result.reason else ""),
    )
    figure.savefig(path, dpi=110)
