"""Find pulses that have no marker, from the artifacts that they leave in the EEG."""

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import RecordingError
from monitor.core.numerics.artifacts import ABRUPT, ARTIFACT_RATIO, abruptness
from monitor.core.text import counted
from monitor.recordings import limits
from monitor.recordings.channels import Selection
from monitor.recordings.recording import Recording
from monitor.recordings.stimuli.events import Event
from monitor.recordings.stimuli.triggers import read_in_pieces

_TAIL_S = 0.04  # What follows an artifact this closely is part of it.
_BURST_S = 0.25  # Single pulses may come unevenly, but not this quickly too.
_ALIKE = 0.9  # The cosine between two artifacts' sizes over the channels.
_SIZE_RATIO = 2.0
_COMPARED = 256
_FEWEST = 8


def artifact_events(recording: Recording, selection: Selection) -> tuple[list[Event], list[str]]:
    """Give the artifacts of the most common pattern, so that pops and movements are left out."""
    tail = max(2, round(_TAIL_S * selection.sfreq))
    samples, patterns = [], []
    for sample in _candidates(recording, selection, tail):
        if found := _described(recording, selection, sample, tail):
            samples.append(found[0])
            patterns.append(found[1])
    alike = _most_common(np.array(patterns)) if samples else np.zeros(0, bool)
    if alike.sum() < _FEWEST:
        raise RecordingError(
            f"{recording.name}: it has {counted(int(alike.sum()), 'abrupt artifact')} of one "
            f"pattern, and {_FEWEST} are needed. Name a marker or trigger channel with --event."
        )
    onsets = np.array(samples)[alike]
    if _come_in_bursts(np.diff(onsets), selection.sfreq):
        raise RecordingError(
            f"{recording.name}: its artifacts come in irregular bursts, as those of muscles do, "
            "and not as pulses. Name a marker or trigger channel with --event."
        )
    notes = [
        "the pulses were found from their artifacts, so their site and intensity are unknown; "
        "list stimulated contacts under channels.exclude"
    ]
    if others := int((~alike).sum()):
        notes.append(
            f"{counted(others, 'artifact')} of another pattern or size counted as no pulse"
        )
    return [Event(sample / selection.sfreq) for sample in onsets.tolist()], notes


def _come_in_bursts(intervals: NDArray, sfreq: float) -> bool:
    """Tell muscles from trains and pairs of pulses, whose short intervals repeat."""
    quick = intervals[intervals < _BURST_S * sfreq]
    if len(quick) < max(2, len(intervals) / 4):
        return False
    return bool(np.mean(np.abs(np.diff(quick)) <= 1 + 0.1 * quick[1:]) < 0.5)


def _candidates(recording: Recording, selection: Selection, tail: int) -> list[int]:
    """Give the first sample of each burst of large steps."""
    found: list[int] = []
    last, before = -tail - 1, None
    for at, piece in read_in_pieces(recording, selection.signals):
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(piece, prepend=piece[:, :1] if before is None else before))
        steps, before = np.nan_to_num(steps, copy=False, posinf=0), piece[:, -1:]
        some = steps[:, :: max(1, steps.shape[1] // 2000)]
        # Coarsely digitised EEG mostly stands still; its smallest step is then the typical one.
        typical = np.maximum(np.median(some, 1), some.min(1, where=some > 0, initial=np.inf))
        rough = np.einsum("c,cs->s", 1 / typical, steps) / max(1, np.isfinite(typical).sum())
        large = np.append(last, at + np.flatnonzero(rough > ARTIFACT_RATIO))
        found += large[1:][np.diff(large) > tail].tolist()
        limits.check(recording.name, len(found), limits.MARKERS // 10, "or more artifacts")
        last = large[-1]
    return found


def _described(
    recording: Recording, selection: Selection, sample: int, tail: int
) -> tuple[int, NDArray[np.float32]] | None:
    """Give an artifact's onset and its size in each channel; None for a sharp brain wave."""
    first = max(0, sample - tail // 4 - 1)
    stop = min(sample + tail // 4 + 2, round(recording.stored_s * selection.sfreq))
    piece = np.nan_to_num(recording.read(selection.signals, first, stop), posinf=0, neginf=0)
    sizes = np.ptp(piece, axis=1)
    row = piece[sizes.argmax()]
    if not abruptness(row, selection.sfreq) > ABRUPT:
        return None
    steps = np.abs(np.diff(row))
    return first + 1 + int(np.argmax(steps >= steps.max() / 4)), sizes.astype(np.float32)


def _most_common(patterns: NDArray[np.float32]) -> NDArray[np.bool_]:
    sizes = np.linalg.norm(patterns, axis=1)
    shapes, scales = patterns / sizes[:, None], np.log(sizes)

    def like(index: int) -> NDArray[np.bool_]:
        is_as_large = np.abs(scales - scales[index]) < np.log(_SIZE_RATIO)
        return is_as_large & (shapes @ shapes[index] > _ALIKE)

    return max(map(like, range(0, len(sizes), -(-len(sizes) // _COMPARED))), key=np.count_nonzero)
