"""`excitability targets`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor.cli.imaging import OutputFolder, require_imaging
from monitor.cli.options import AsJson, Home, any_patient, open_store, option
from monitor.cli.output import say, show, show_json, show_table
from monitor.core.targets import TARGET_NAMES
from monitor.core.text import listing


class Space(StrEnum):
    MNI = "mni"
    IMAGE = "image"


def targets(
    context: typer.Context,
    bold: Annotated[
        Path, typer.Argument(metavar="BOLD", help="A preprocessed resting scan, as 4-D NIfTI.")
    ],
    seed: Annotated[
        str, option("--seed", "ROI", "A NIfTI mask, or x,y,z in mm, in the scan's space.")
    ],
    radius: Annotated[
        float | None, option("--radius", "MM", "Of a seed that is given as x,y,z. Default: 6.")
    ] = None,
    confounds: Annotated[
        Path | None,
        option("--confounds", "FILE", "fMRIPrep's table, or any table with a row per volume."),
    ] = None,
    tr: Annotated[
        float | None, option("--tr", "SECONDS", "The repetition time, in place of the file's.")
    ] = None,
    mask: Annotated[
        Path | None, option("--mask", "FILE", "The whole brain. Default: found in the scan.")
    ] = None,
    space: Annotated[
        Space | None,
        typer.Option(
            case_sensitive=False, help="The scan's space, if its name or header misleads."
        ),
    ] = None,
    output: OutputFolder = None,
    patient: Annotated[
        list[str] | None,
        option(
            "--patient",
            "ID",
            "Store the targets as this patient's. May be repeated, for a matched control.",
        ),
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Choose a connected and a control TMS target from resting fMRI."""
    require_imaging("targets")
    from monitor.research.imaging.scans import stem
    from monitor.research.imaging.targets import Request, find_targets
    from monitor.service.outputs import output_folder
    from monitor.service.research.targeting import write_targets
    from monitor.store.patients import check_id

    for name in patient or ():
        check_id(name)
    folder = output_folder(output, f"{stem(bold)}-targets")
    claim: Any = {Space.MNI: "MNI", Space.IMAGE: "image", None: None}[space]
    result = find_targets(Request(bold, seed, radius, confounds, tr, mask, claim))
    document = write_targets(result, folder)
    for note in result.notes:
        say(f"Note: {note}.")
    for name in patient or ():
        _store(context, home, name, document)
    if not as_json:
        _show(document, folder)
        return
    if result.reason:
        say(_missing(document))
    show_json(document)


def _store(context: typer.Context, home: Path | None, name: str, document: dict[str, Any]) -> None:
    from monitor.core import clock
    from monitor.service.research.targeting import store_targets

    store = open_store(context, home, create=True)
    with any_patient(store, name, None) as person:
        older = store_targets(store, person, document, clock.now())
    stored = listing(each for each in TARGET_NAMES if document[each]) or "no target"
    say(f"Stored for patient {person.id!r}: {stored}.")
    if older:
        say(f"Note: from an earlier run, the patient still has: {listing(older)}.")


def _missing(document: dict[str, Any]) -> str:
    return f"No {'control ' if document['connected'] else ''}target: {document['reason']}."


def _show(document: dict[str, Any], folder: Path) -> None:
    space = "MNI" if document["space"] == "MNI" else "the image's own, not MNI"
    show(f"Coordinates: {space} ({document['space_evidence']})")
    show(
        f"{document['n_volumes']} volumes, {document['tr_s']:g} s apart; "
        f"{document['degrees_of_freedom']} degrees of freedom; "
        f"significant voxels: {document['n_significant']}"
    )
    show(f"Removed: {listing(['drift', 'CompCor', *document['confounds']], 8)}")
    rows = [
        (name, *each["coordinates_mm"], each["depth_mm"], each["r"], each["p_corrected"])
        for name in TARGET_NAMES
        if (each := document[name])
    ]
    if rows:
        show_table(("target", "x", "y", "z", "depth, mm", "r", "corrected p"), rows, "  ")
    show(_missing(document) if document["reason"] else f"They are {document['apart_mm']} mm apart.")
    show(f"Maps, table and figure: {folder}")
