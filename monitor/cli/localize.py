"""`excitability localize`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from monitor.cli.imaging import OutputFolder, require_imaging
from monitor.cli.options import AsJson, Events, Rate, Unit, UnusedHome, Zone, option
from monitor.cli.output import say, show, show_json, show_table
from monitor.core.errors import InputError
from monitor.core.measurement import FLAG_MEANINGS, Flag
from monitor.core.text import counted


class Method(StrEnum):
    ELORETA = "eLORETA"
    SLORETA = "sLORETA"
    DSPM = "dSPM"
    MNE = "MNE"


def localize(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A recording, or MNE's clean epochs or evoked file."),
    ],
    schedule: Annotated[
        str | None, option("--schedule", "NAME", "How to cut and clean. Default: tms-evoked.")
    ] = None,
    forward: Annotated[
        Path | None, option("--forward", "FILE", "The person's forward model, from MNE.")
    ] = None,
    freesurfer: Annotated[
        Path | None, option("--freesurfer", "FOLDER", "The person's FreeSurfer folder, with bem/.")
    ] = None,
    trans: Annotated[
        Path | None, option("--trans", "FILE", "Aligns the head with that folder's MRI.")
    ] = None,
    method: Annotated[
        Method, typer.Option(case_sensitive=False, help="The kind of minimum norm.")
    ] = Method.ELORETA,
    at_ms: Annotated[
        list[float] | None,
        option("--at-ms", "MS", "A time after the pulse, in place of the peaks. May be repeated."),
    ] = None,
    output: OutputFolder = None,
    event: Events = None,
    timezone: Zone = None,
    unit: Unit = None,
    rate: Rate = None,
    as_json: AsJson = False,
    home: UnusedHome = None,
) -> None:
    """Estimate where each block's average response comes from."""
    require_imaging("localize")
    if forward and freesurfer:
        raise InputError("Give --forward or --freesurfer, not both.")
    if trans and not freesurfer:
        raise InputError("--trans aligns the head with an MRI. Give --freesurfer too.")
    from monitor.core.clock import find_zone
    from monitor.recordings.blocks import Reading
    from monitor.research.imaging.scans import stem
    from monitor.service.outputs import output_folder
    from monitor.service.research.localizing import FRAMES, Request, localize_file

    folder = output_folder(output, f"{stem(file)}-sources")
    options = Reading(find_zone(timezone), event or (), unit)
    at_s = [each / 1000 for each in at_ms or ()]
    request = Request(file, options, schedule, rate, forward, freesurfer, trans, method.value, at_s)
    document = localize_file(request, folder)
    for note in document["notes"]:
        say(f"Note: {note}.")
    if as_json:
        show_json(document)
    else:
        show(f"Head model: {document['head_description']}. Method: {document['method']}.")
        show(f"Electrode positions: {document['electrodes']}.")
        show(f"Coordinates: mm in {FRAMES[document['frame']]}.")
        for block in document["blocks"]:
            _show_block(block)
        show(f"Estimates, table and figures: {folder}")
    if failed := sum(block["files"] is None for block in document["blocks"]):
        say(f"{counted(failed, 'block')} could not be localized.")
        raise typer.Exit(1)


def _show_block(block: dict[str, Any]) -> None:
    phase = block["condition"] != "active" and block["condition"]
    about = filter(
        None, (block["start"], block["site"], phase, counted(block["n_trials"], "trial"))
    )
    show(f"Block {block['block']}: {', '.join(about)}")
    for flag in block["flags"]:
        show(f"  Flag {flag}: {FLAG_MEANINGS[Flag(flag)]}.")
    if block["reason"]:
        show(f"  No source: {block['reason']}.")
        return
    frames = [key for key in block["peaks"][0] if key.endswith("_mm")]
    rows = [
        (
            f"{peak['time_ms']:g}",
            f"{peak['gmfp_uv']:g}" + ("" if peak["above_noise"] else " (within the noise)"),
            *(", ".join(f"{value:.0f}" for value in peak[frame]) for frame in frames),
            peak["nearest_electrode"],
        )
        for peak in block["peaks"]
    ]
    places = (f"{frame.removesuffix('_mm')} x, y, z" for frame in frames)
    show_table(("ms", "GMFP, µV", *places, "nearest"), rows, "  ")
