"""The samples of an EDF or BDF file: where they lie, and two ways to read them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from monitor.core.numerics.jit import kernel

_PIECE_SAMPLES = 1_000_000
_SKIPPED_BYTES = 16_384  # Reading this much that is not needed costs less than another call.
_MIN_COUNT = 16  # With fewer samples to a record, planning the reads costs more than it saves.


@dataclass(frozen=True)
class Layout:
    """Where each signal's samples lie in the file."""

    path: Path
    header_bytes: int
    sample_bytes: int
    counts: NDArray[np.int64]  # Each signal's samples in a record.

    @cached_property
    def _edges(self) -> NDArray[np.int64]:
        return np.append(0, np.cumsum(self.counts)) * self.sample_bytes

    @property
    def record_bytes(self) -> int:
        return int(self._edges[-1])

    def columns(self, signal: int) -> slice:
        return slice(int(self._edges[signal]), int(self._edges[signal + 1]))

    def gather(self, signals: NDArray, first: int, stop: int) -> tuple[NDArray, NDArray[np.int64]]:
        """Read little more than a span of some signals; give it with `_plan`'s list of parts."""
        count, starts = int(self.counts[signals[0]]), self._edges[signals]
        size = len(signals) * (-(-stop // count) - first // count)
        parts, reads = np.empty((size, 4), np.int64), np.empty((size, 3), np.int64)
        shape = count, self.sample_bytes, self.record_bytes
        n_reads = _plan(starts, starts.argsort(), *shape, first, stop, parts, reads)
        data = np.empty(reads[n_reads - 1, 2], np.uint8)
        with self.path.open("rb", buffering=0) as file:
            for at, left, right in reads[:n_reads].tolist():
                file.seek(self.header_bytes + at)
                while left < right:
                    if not (done := file.readinto(data.data[left:right])):
                        raise ValueError("it ends sooner than it did when it was opened")
                    left += done
        return data.view("<i2") if self.sample_bytes == 2 else data, parts

    def integers(self, signals: Sequence[int], first: int, stop: int) -> NDArray[np.int32]:
        count = int(self.counts[signals[0]])
        top, bottom = first // count, -(-stop // count)
        offset, size = self.header_bytes + top * self.record_bytes, self.record_bytes
        records = np.fromfile(self.path, np.uint8, (bottom - top) * size, offset=offset)
        records = records.reshape(bottom - top, size)
        out = np.empty((len(signals), (bottom - top) * count), np.int32)
        for row, signal in zip(out, signals, strict=True):
            data = records[:, self.columns(signal)].reshape(-1, self.sample_bytes)
            if self.sample_bytes == 2:
                row[:] = np.ascontiguousarray(data).view("<i2")[:, 0]
            else:  # Shifting down from the top three bytes keeps the sign.
                row[:] = np.pad(data, ((0, 0), (1, 0))).view("<i4")[:, 0] >> 8
        return out[:, first - top * count : stop - top * count]


def readers(
    layout: Layout, places: list[int], gains: NDArray, shifts: NDArray
) -> tuple[
    Callable[[Sequence[int], int, int], NDArray[np.float64]],
    Callable[[Sequence[int], int, NDArray, NDArray[np.float32]], None],
]:
    """Give a recording's `read` and `read_into`. `places` are its signals among the file's."""

    def read(chosen: Sequence[int], first: int, stop: int) -> NDArray[np.float64]:
        rows = [places[index] for index in chosen]
        return layout.integers(rows, first, stop) * gains[rows, None] + shifts[rows, None]

    numbers = np.array(places, np.intp)

    def read_into(chosen: Sequence[int], first: int, factors: NDArray, out: NDArray) -> None:
        rows = numbers[list(chosen)]
        count, end = int(layout.counts[rows[0]]), first + out.shape[1]
        if first < 0 or (layout.counts[rows] != count).any():  # The kernels check no bounds.
            raise ValueError("the signals differ in rate, or the samples lie before the start")
        scale, shift = gains[rows] * factors, shifts[rows] * factors
        step = max(1, _PIECE_SAMPLES // len(layout.counts if count < _MIN_COUNT else rows))
        step -= step % count if step > count else 0
        for at in range(first, end, step):
            stop = min(at + step, end)
            if count < _MIN_COUNT:
                values = layout.integers(rows.tolist(), at, stop) * scale[:, None] + shift[:, None]
                out[:, at - first : stop - first] = values
            else:
                data, parts = layout.gather(rows, at, stop)
                _scale(data, parts, at - first, scale, shift, out)

    return read, read_into


@kernel
def _plan(
    starts: NDArray,
    order: NDArray,
    count: int,
    width: int,
    record_bytes: int,
    first: int,
    stop: int,
    parts: NDArray,
    reads: NDArray,
) -> int:
    """List each signal's part of each record, and the reads that cover them; count the reads.

    A part is its place in the buffer, its row, column and length. A read is its place in the
    records, and its first and stop byte in the buffer.
    """
    n_parts = n_reads = used = 0
    reached = -_SKIPPED_BYTES - 1
    for record in range(first // count, -(-stop // count)):
        left, right = max(first, record * count), min(stop, (record + 1) * count)
        for row in order:
            at = record * record_bytes + starts[row] + (left - record * count) * width
            if at - reached > _SKIPPED_BYTES:
                reads[n_reads, 0], reads[n_reads, 1] = at, used
                n_reads += 1
            else:
                used += at - reached
            part = parts[n_parts]
            part[0], part[1], part[2], part[3] = used, row, left - first, right - left
            n_parts += 1
            used, reached = used + (right - left) * width, at + (right - left) * width
            reads[n_reads - 1, 2] = used
    return n_reads


@kernel
def _scale(
    data: NDArray, parts: NDArray, at: int, scale: NDArray, shift: NDArray, out: NDArray
) -> None:
    """Scale each part's integers into `out`. `data` holds 16-bit samples, or the bytes of BDF's."""
    for part in parts:
        source, target = data[part[0] // data.itemsize :], out[part[1], at + part[2] :]
        gain, offset = scale[part[1]], shift[part[1]]
        if data.itemsize == 2:
            for index in range(part[3]):
                target[index] = source[index] * gain + offset
        else:
            for index in range(part[3]):
                low = np.int32(source[3 * index]) + 256 * np.int32(source[3 * index + 1])
                value = np.int32(low + 65536 * np.int32(np.int8(source[3 * index + 2])))
                target[index] = value * gain + offset
