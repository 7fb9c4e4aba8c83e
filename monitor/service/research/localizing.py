"""Localize each block of a file, and write the estimates, their peaks and their figures."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from monitor.core.clock import iso
from monitor.core.errors import InputError, NotMeasurableError
from monitor.core.text import listing
from monitor.core.version import __version__
from monitor.plots.sources import Map, sources_figure
from monitor.recordings.blocks import Reading
from monitor.research.imaging import heads
from monitor.research.imaging.electrodes import place_electrodes
from monitor.research.imaging.heads import Head
from monitor.research.imaging.sources import Peak, Sources, estimate_sources
from monitor.service.outputs import filling, millimetres, write_document, write_table
from monitor.service.research.responses import Average, Responses, read_responses

FRAMES = {
    "head": "the head frame (x to the right ear, y to the nasion, z up), not MNI",
    "file": "the frame of the file's electrode positions, whatever that is",
}
_FEW_ELECTRODES = 32
_ENDINGS = "-vl.stc", "-lh.stc", "-stc.h5"  # MNE's, for a grid, the cortex, and both.
_OF_A_BLOCK = re.compile(r"block-\d+(-[a-z_]+)?(-(vl|lh|rh)\.stc|-stc\.h5|\.png)")


@dataclass(frozen=True)
class Request:
    """What the user says about a recording and a head."""

    file: Path
    reading: Reading
    schedule: str | None
    rate_hz: float | None
    forward: Path | None
    freesurfer: Path | None
    trans: Path | None
    method: str
    at_s: Sequence[float]


def localize_file(request: Request, folder: Path) -> dict[str, Any]:
    """Write what each block gives, and give the document that describes it."""
    with mne.use_log_level("error"):
        responses = read_responses(request.file, request.schedule, request.rate_hz, request.reading)
        head = _head(request, responses)
        results = [(each, _estimated(each, head, request)) for each in responses.averages]
        if all(isinstance(found, str) for _, found in results):
            reasons = listing(dict.fromkeys(found for _, found in results), 3)
            raise InputError(f"{request.file}: it cannot be localized: {reasons}.")
        with filling(folder) as draft:
            blocks = [_block(*each, head, request, draft, folder) for each in results]
            document = _document(request, responses, head, [each for each, _ in results], folder)
            document["blocks"] = blocks
            mne.write_source_spaces(draft / "sources-src.fif", head.forward["src"])
            _write_peaks(draft / "peaks.csv", blocks, list(head.coordinates_mm(0)))
            write_document(draft / "sources.json", document)
            written = {file.name for file in draft.iterdir()}
    for file in list(folder.iterdir()):  # Of an earlier run, they would not fit these sources.
        if _OF_A_BLOCK.fullmatch(file.name) and file.name not in written:
            file.unlink()
    return document


def _head(request: Request, responses: Responses) -> Head:
    if request.forward:
        return heads.given_head(request.forward, responses.channels)
    electrodes = place_electrodes(responses.channels, responses.is_fif, str(request.file))
    if request.freesurfer:
        return heads.freesurfer_head(request.freesurfer, request.trans, electrodes)
    return heads.spherical_head(electrodes)


def _estimated(average: Average, head: Head, request: Request) -> Sources | str:
    try:
        if average.response is None:
            raise NotMeasurableError(average.reason)
        return estimate_sources(average.response, head, request.method, request.at_s)
    except NotMeasurableError as error:
        return str(error)


def _document(
    request: Request, responses: Responses, head: Head, averages: list[Average], folder: Path
) -> dict[str, Any]:
    notes = [*responses.notes, *(note for each in averages for note in each.notes)]
    if unplaced := [each.name for each in responses.channels if each.name not in head.rows]:
        notes.append(f"left out for want of a position in the head model: {listing(unplaced)}")
    if len(head.rows) < _FEW_ELECTRODES:
        notes.append(f"with only {len(head.rows)} electrodes, the places are coarse")
    files = {"table": "peaks.csv", "source_space": "sources-src.fif", "summary": "sources.json"}
    return {
        "file": str(request.file),
        "schedule": responses.schedule,
        "method": request.method,
        "head_model": head.kind,
        "head_description": head.description,
        "electrodes": head.electrodes.origin,
        "frame": head.electrodes.frame,
        "notes": list(dict.fromkeys(notes)),
        "files": {key: str(folder / name) for key, name in files.items()},
        "version": __version__,
    }


def _block(
    average: Average,
    found: Sources | str,
    head: Head,
    request: Request,
    draft: Path,
    folder: Path,
) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "block": average.block,
        "condition": average.condition,
        "start": iso(average.start),
        "site": average.site,
        "n_trials": average.response.n_trials if average.response else 0,
        "flags": list(map(str, average.flags)),
    }
    if isinstance(found, str):
        return entry | {"peaks": [], "reason": found, "files": None}
    name = f"block-{average.block}" + f"-{average.condition}" * (average.condition != "active")
    found.estimate.save(draft / name)
    peaks = [_peak(each, found, head) for each in found.peaks]
    title = f"{request.file.name}, {name}: {request.method} in {head.description}"
    _draw(found, head, peaks, title, draft / f"{name}.png")
    estimate = next(name + ending for ending in _ENDINGS if (draft / (name + ending)).exists())
    return entry | {
        "n_electrodes": len(found.channels),
        "rank": found.rank,
        "baseline_s": [round(float(each), 4) for each in found.baseline_s],
        "noise_level_uv": float(f"{1e6 * found.noise_level_v:.3g}"),
        "peaks": peaks,
        "reason": None if peaks else "no peak of the GMFP stands out from the noise",
        "files": {"estimate": str(folder / estimate), "figure": str(folder / f"{name}.png")},
    }


def _peak(peak: Peak, found: Sources, head: Head) -> dict[str, Any]:
    place, electrodes = head.forward["source_rr"][peak.source], head.electrodes.positions
    places = head.coordinates_mm(peak.source)
    return {
        "time_ms": round(1000 * float(peak.time_s), 1),
        "gmfp_uv": float(f"{1e6 * peak.gmfp_v:.3g}"),
        "above_noise": bool(peak.gmfp_v >= found.noise_level_v),
        "nearest_electrode": min(electrodes, key=lambda n: np.linalg.norm(electrodes[n] - place)),
    } | {f"{frame}_mm": millimetres(each) for frame, each in places.items()}


def _write_peaks(path: Path, blocks: list[dict[str, Any]], frames: list[str]) -> None:
    plain = "block", "condition", "time_ms", "gmfp_uv", "above_noise", "nearest_electrode"
    header = [*plain, *(f"{frame}_{axis}_mm" for frame in frames for axis in "xyz")]
    rows = (
        [*map((block | peak).get, plain), *(mm for frame in frames for mm in peak[f"{frame}_mm"])]
        for block in blocks
        for peak in block["peaks"]
    )
    write_table(path, header, rows)


def _draw(found: Sources, head: Head, peaks: list[dict[str, Any]], title: str, path: Path) -> None:
    maps = [
        Map(peak.time_s, peak.strengths, entry["nearest_electrode"])
        for peak, entry in zip(found.peaks, peaks, strict=True)
    ]
    figure = sources_figure(
        found.times_s,
        found.average,
        found.noise_level_v,
        maps,
        1000 * head.forward["source_rr"],
        1000 * np.array([head.electrodes.positions[name] for name in found.channels]),
        f"{title}\nMillimetres in {FRAMES[head.electrodes.frame]}",
    )
    figure.savefig(path, dpi=110)
