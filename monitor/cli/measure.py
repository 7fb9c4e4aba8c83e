"""`excitability measure`."""

from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import typer

from monitor.cli.options import AsJson, Events, Rate, ScheduleName, Unit, UnusedHome, Zone, option
from monitor.cli.output import local, say, show, show_json, show_table
from monitor.cli.override import show_removed
from monitor.core.measurement import FLAG_MEANINGS, Measurement, Value, phase_words
from monitor.core.text import UNSTATED, counted, listing


def measure(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording.")],
    schedule: ScheduleName,
    event: Events = None,
    timezone: Zone = None,
    unit: Unit = None,
    rate: Rate = None,
    figures: Annotated[
        Path | None, option("--figures", "FOLDER", "Draw each block's analyses into this folder.")
    ] = None,
    as_json: AsJson = False,
    home: UnusedHome = None,
) -> None:
    """Print the features of a recording's blocks. Nothing is stored."""
    from monitor.core.clock import find_zone
    from monitor.recordings.blocks import Reading
    from monitor.recordings.formats.readers import open_recording
    from monitor.service.measuring import measure_recording, with_core_features
    from monitor.service.outputs import output_folder
    from monitor.service.pipeline import load_schedule

    plan, options = load_schedule(schedule, rate), Reading(find_zone(timezone), event or (), unit)
    recording = open_recording(file)
    folder = output_folder(figures, "", "--figures") if figures else None
    blocks = list(measure_recording(recording, plan, options))
    if recording.start and not recording.start.tzinfo and not timezone:
        say(f"Note: the file's local time is taken as {options.zone.key}; --timezone changes that.")
    for note in dict.fromkeys(note for block in blocks for note in block.quality["notes"]):
        say(f"Note: {note}.")
    if folder:
        _draw(blocks, folder, file.stem)
    if as_json:
        documents = [_document(block, with_core_features(block)) for block in blocks]
        show_json({"file": str(file), "schedule": plan.name, "blocks": documents})
        return
    for block in blocks:
        _show_block(block, options.zone)


def _draw(blocks: list[Measurement], folder: Path, stem: str) -> None:
    from monitor.plots.analyses import Facts, drawable, png
    from monitor.service.outputs import filling

    with filling(folder) as draft:
        for block, number in zip(blocks, _numbers(blocks), strict=True):
            for name in drawable({*block.details, *block.quality}):
                # The phases of one block were cleaned together.
                is_shared = name.startswith("ica") and block.condition != "sham"
                words = stem, number, None if is_shared else block.condition, name
                if not (path := draft / f"{'-'.join(filter(None, words))}.png").exists():
                    path.write_bytes(png(name, Facts(block.details, block.quality)))
        count = len(list(draft.iterdir()))
    say(f"Drew {counted(count, 'figure')} in {folder}." + " No analysis gave one." * (not count))


def _numbers(blocks: list[Measurement]) -> list[str]:
    """Count the blocks, within which no condition comes twice."""
    number, seen, numbers = 1, set[str](), []
    for block in blocks:
        if block.condition in seen:
            number, seen = number + 1, set()
        seen.add(block.condition)
        numbers.append(str(number))
    return numbers


def _document(block: Measurement, features: dict[str, Value]) -> dict[str, Any]:
    def entry(value: Value) -> dict[str, Any]:
        if value.value is None:
            return {"value": None, "reason": value.reason}
        method = {"method": value.method} if value.method else {}
        return {
            name: getattr(value, name) for name in ("value", "se", "chance", "n_trials")
        } | method

    names = ("start", "condition", "n_pulses", "n_trials", "flags")
    given = block.setup.get("stimulation", {})
    return {name: getattr(block, name) for name in names} | {
        "site": given.get("site"),
        "dose": given.get("dose"),
        "features": {name: entry(value) for name, value in features.items()},
        "reference": block.setup["reference"],
        "quality": block.quality,
    }


def _show_block(block: Measurement, zone: ZoneInfo) -> None:
    def number(value: float | None) -> str:
        return "-" if value is None else f"{value:.3f}"

    start = local(block.start, zone, "seconds") if block.start else "Start unknown"
    kind = (
        "pulses" if block.condition == "active" else f"{block.condition} pulses".replace("_", " ")
    )
    kept = (
        f"{block.n_trials} of {block.n_pulses} {kind}"
        if block.n_pulses
        else f"{block.n_trials} segments"
    )
    if (given := block.setup.get("stimulation")) and block.condition != "sham":
        kept += f" at {listing(given[key] for key in ('site', 'dose') if given[key] != UNSTATED)}"
    reference = f"; reference: {own}" if (own := block.setup["reference"]) else ""
    show(f"{start}: {kept} kept{reference}")
    rows = [
        (name, *map(number, (each.value, each.se, each.chance)), each.reason or each.method or "")
        for name, each in block.features.items()
    ]
    show_table(("feature", "value", "se", "chance", ""), rows, "  ")
    quality = block.quality
    for unit in ("pulses", "trains", "sweeps"):
        if lost := quality.get(f"rejected_{unit}"):
            noun = unit if block.n_pulses else "segments"
            show(f"  Rejected {noun}: {listing(f'{count} ({why})' for why, count in lost.items())}")
    if phase := quality.get("phase"):
        show(f"  Achieved phase: {phase_words(phase)}")
    if others := quality.get("other_muscles"):
        show(f"  Muscle: {quality['muscle']}, which answers more than {listing(others)}")
    if "components" in quality:
        show_removed(quality | {"rejected_trials": None}, "  ")
    elif bad := quality.get("bad_channels"):
        show(f"  Bad channels: {listing(f'{name} ({why})' for name, why in bad.items())}")
    if others := quality["left_out"]:
        show(f"  Left out: {listing(f'{name} ({why})' for name, why in others.items())}")
    if "artifact" in quality and not quality["artifact"]:
        show("  Artifact: none found, so the markers are taken as they are")
    if artifact := quality.get("artifact"):
        text = "{offset_ms:+.1f} ms from its marker ± {jitter_ms:.1f}, lasting {length_ms:.1f} ms"
        show(f"  Artifact: {text.format(**artifact)}")
    for flag in block.flags:
        show(f"  Flag {flag}: {FLAG_MEANINGS[flag]}.")
    show()
