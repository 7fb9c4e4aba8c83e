"""Mend and filter a block's stretches, and cut them into resampled epochs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.bridging import bridged_span
from monitor.cleaning.damage import Scan, rails
from monitor.cleaning.filters import Outputs, filter_backward
from monitor.cleaning.mending import Mended
from monitor.core.block import Block
from monitor.core.numerics.jit import share
from monitor.core.numerics.sampling import Window, window_samples
from monitor.core.numerics.simd import WIDE
from monitor.core.settings.schedule import Cleaning


class Cut(NamedTuple):
    """Asks for `span` around some pulses; from short stored epochs, for `window` at least."""

    pulses: list[int]
    span: Window
    window: Window


@dataclass(frozen=True)
class Epochs:
    """Filtered epochs of the pulses that have enough data around them."""

    data: NDArray[np.float32]  # Of shape (epochs, channels, samples).
    sfreq: float
    tmin: float
    pulses: NDArray[np.intp]  # Each epoch's place among the block's pulses.
    damaged: NDArray[np.bool_]  # Of shape (epochs, channels).
    shortened: bool  # The file's own epochs are shorter than the span that was asked for.

    @property
    def times(self) -> NDArray[np.float64]:
        return self.tmin + np.arange(self.data.shape[2]) / self.sfreq


class _Slot(NamedTuple):
    """One epoch that is still to be filled."""

    places: NDArray[np.float64]  # Of its samples, within the stretch.
    start: int  # Among the samples of all epochs.
    damaged: NDArray[np.bool_]  # Of shape (channels,).


def cut_epochs(block: Block, cuts: list[Cut], settings: Cleaning) -> list[Epochs]:
    """Give the epochs of each cut. They are asked for together, to read each stretch once."""
    sfreq, n_channels = min(block.sfreq, settings.resample_hz), len(block.channels)
    plans = [_plan(block, cut, sfreq) for cut in cuts]
    flat = np.empty(n_channels * sum(len(p) * len(samples) for p, samples, _ in plans), np.float32)
    made, slots, at = [], [list[_Slot]() for _ in block.stretches], 0
    for pulses, samples, shortened in plans:
        shape = len(pulses), n_channels, len(samples)
        data, damaged = flat[at : at + math.prod(shape)].reshape(shape), np.zeros(shape[:2], bool)
        made.append(Epochs(data, sfreq, samples.start / sfreq, pulses, damaged, shortened))
        offsets = np.arange(samples.start, samples.stop) * (block.sfreq / sfreq)
        for index, row in zip(pulses, damaged, strict=True):
            # Counted from each pulse's own sample, so that resampling adds no jitter.
            home, sample = block.pulses[index][:2]
            slots[home].append(_Slot(sample + offsets, at, row))
            at += n_channels * len(samples)
    if not flat.size:
        return made
    scans = [_fill(block, home, here, flat, settings) for home, here in enumerate(slots)]
    limits = rails([scan for each in scans for scan in each], n_channels)
    for home, here in enumerate(slots):
        for scan in scans[home]:
            _note_damage(block, home, here, scan, limits, settings)
    return made


def _plan(block: Block, cut: Cut, sfreq: float) -> tuple[NDArray[np.intp], range, bool]:
    """Give the pulses whose epochs fit, an epoch's samples, and whether those are too few."""
    step = block.sfreq / sfreq
    samples = np.array([block.pulses[index].sample for index in cut.pulses])
    homes = np.array([block.pulses[index].stretch for index in cut.pulses])
    lengths = np.array([stretch.shape[1] for stretch in block.stretches])[homes]
    before, after = samples // step, (lengths - 1 - samples) // step + 1
    wanted = math.floor(cut.span[0] * sfreq), window_samples(cut.span, sfreq)[1] + 1
    first, stop = wanted
    if block.epoched and np.mean((before >= -first) & (after >= stop)) < 0.5:
        needed = window_samples(cut.window, sfreq)
        holds = (before >= -needed[0]) & (after >= needed[1])
        holds |= not holds.any()  # Then shorter windows may still be measured.
        first, stop = max(first, -_most(before[holds])), min(stop, _most(after[holds]))
    pulses = np.array(cut.pulses)[(before >= -first) & (after >= stop)]
    return pulses, range(first, stop), first > wanted[0] + 1 or stop < wanted[1] - 2


def _most(room: NDArray) -> int:
    """Give the room that nearly all pulses have; alignment leaves each a little different."""
    return int(np.quantile(room, 0.1, method="lower"))


def _fill(
    block: Block, home: int, slots: list[_Slot], flat: NDArray[np.float32], settings: Cleaning
) -> list[Scan]:
    """Fill the epochs that lie in one stretch."""
    stretch, artifacts, scans = block.stretches[home], block.artifacts(home), []
    lengths = np.array([len(slot.places) for slot in slots], np.intp)
    places = np.concatenate([np.empty(0), *(slot.places for slot in slots)])
    firsts = np.array([slot.start for slot in slots], np.intp) - (np.cumsum(lengths) - lengths)
    starts = np.repeat(firsts, lengths) + np.arange(len(places))
    order = np.argsort(places, kind="stable")
    outputs = Outputs(places[order], starts[order], np.repeat(lengths, lengths)[order], flat)

    def fill_channels(first: int, stop: int) -> None:
        mended = Mended(stretch, block.sfreq, slice(first * WIDE, stop * WIDE))
        if settings.bridge_s:
            mended.bridge(artifacts, settings.bridge_s, settings.mains_hz)
        filter_backward(mended, outputs, settings)
        scans.append(mended.scan)

    if stretch.shape[1]:
        share(fill_channels, -(-len(stretch) // WIDE), math.prod(stretch.shape))
    return scans


def _note_damage(
    block: Block, home: int, slots: list[_Slot], scan: Scan, limits: NDArray, settings: Cleaning
) -> None:
    """Note which epochs hold damaged samples. Damage under a bridge does not count."""
    length, bridge_s = block.stretches[home].shape[1], settings.bridge_s
    bridged = [
        bridged_span(at, bridge_s, block.sfreq, length) for at in block.artifacts(home) if bridge_s
    ]
    spans = [slice(int(slot.places[0]), int(slot.places[-1]) + 1) for slot in slots]
    for channels, first, mask in scan.damage(limits):
        stop = first + mask.shape[1]
        for span in bridged:
            if span.start < stop and span.stop > first:
                mask[:, max(0, span.start - first) : span.stop - first] = False
        for slot, span in zip(slots, spans, strict=True):
            if span.start < stop and span.stop > first:
                own = mask[:, max(0, span.start - first) : span.stop - first]
                slot.damaged[channels] |= own.any(axis=1)
