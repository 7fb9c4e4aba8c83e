"""Live EEG from a Bittium NeurOne's Digital Out: UDP, big-endian, one frame to a datagram."""

import math
import struct
from collections import deque
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from monitor.core.clock import Clock
from monitor.core.settings.site import NeurOneTable
from monitor.core.text import listing
from monitor.devices.amplifiers.amplifier import Chunk, EegError, Layout
from monitor.devices.amplifiers.datagrams import Link, UdpLink

_START, _SAMPLES, _TRIGGERS, _END = 1, 2, 3, 4
_JOIN = b"\x80\0\0\0"
_START_HEAD = struct.Struct(">xB2xI8xH")  # Unit, rate, channels.
_SAMPLES_HEAD = struct.Struct(">xB2xIHHQ8x")  # Unit, sequence, channels, bundles, first index.
_TRIGGER = struct.Struct(">8xQB3x")  # Index, type.
_TRIGGER_INPUT = 65535
_PORT_TYPES, _PORT_BITS = {"A": 1, "B": 2, "parallel": 3}, {"A": 0x02, "B": 0x08}
_RATES_HZ = (100, 100_000)
_FIND_S, _JOIN_EVERY_S, _SETTLE_S = 3.0, 0.5, 0.2
_DRIFT = 5e-4  # The most by which the two clocks' rates are taken to differ.
_SHORT_S = 0.1  # A shorter loss is filled with NaN. A longer one stays a gap, which stops a block.
_LOSS_WINDOW_S = 10.0  # Short losses may add up to _SHORT_S within this.
_EARLY_S = 1.0  # No frame comes so much sooner than all before it, unless its index is wrong.
_SAME_TRIGGER_S = 0.002  # One edge may come both as a frame and in the trigger channel.
_NO_START = (
    "sends samples, but no start frame. In its protocol's Digital Out settings, switch on the "
    "MeasurementStart and MeasurementEnd packets"
)
_NOTHING = (
    "sends nothing. Start a measurement whose Digital Out targets this computer and port, and "
    "check amplifier.host and the firewall"
)


class _Start(NamedTuple):
    unit: int
    sfreq: int
    inputs: tuple[int, ...]
    types: bytes


class NeurOne:
    """Samples are timed by their index, on a line that touches the promptest frames from below.

    So jitter of the network or of this process moves no stamp, and a late frame shows as late.
    The least delay of the amplifier and the network cannot be seen: that is `delay_s`.
    """

    def __init__(
        self,
        settings: NeurOneTable,
        clock: Clock,
        connect: Callable[[str, int, Clock], Link] = UdpLink,
    ) -> None:
        self._settings, self._clock, self._connect = settings, clock, connect
        self._link: Link | None = None
        self._forget()

    def open(self) -> Layout:
        self.close()
        self._forget()
        self._link = self._connect(self._settings.host, self._settings.port, self._clock)
        try:
            self._start = self._join(self._link)
            layout = self._describe(self._start)
            # The first frames may have queued, so they only set the clock.
            self._clock.sleep(_SETTLE_S)
            self.pull()
        except BaseException:
            self.close()
            raise
        return layout

    def pull(self) -> Chunk:
        if self._link is None:
            self._fail("is not open")
        try:
            return self._read(self._link.receive())
        except EegError:
            self.close()  # Whatever comes next is another recording.
            raise

    def close(self) -> None:
        link, self._link = self._link, None
        if link:
            link.close()

    def _forget(self) -> None:
        self._start = _Start(0, 1, (), b"")
        self._columns: list[int] = []
        self._factors_uv = np.empty(0)
        self._next: int | None = None  # The index of the sample that is due.
        self._sequence = -1
        self._origin_s, self._timed_s = math.inf, 0.0  # When sample 0 was, and when that was found.
        self._was_high = True  # A line that is high at the start has not risen.
        self._losses: deque[tuple[int, int]] = deque()  # Where, and how many samples.
        self._last_trigger = -math.inf

    def _fail(self, what: str) -> NoReturn:
        raise EegError(f"The {self._settings.stream} {what}.")

    def _join(self, link: Link) -> _Start:
        """Ask for the start frame, which a running measurement sent long ago."""
        heard, asked_s, deadline_s = False, -math.inf, self._clock.uptime() + _FIND_S
        while (now_s := self._clock.uptime()) < deadline_s:
            if now_s - asked_s >= _JOIN_EVERY_S:
                link.send(_JOIN, self._settings.join_port)
                asked_s = now_s
            self._clock.sleep(0.02)
            frames = [frame for frame, _ in link.receive() if frame]
            if starts := [frame for frame in frames if frame[0] == _START]:
                return self._read_start(starts[-1])
            heard |= any(frame[0] == _SAMPLES for frame in frames)
        raise EegError(f"The {self._settings.stream} {_NO_START if heard else _NOTHING}.")

    def _read_start(self, frame: bytes) -> _Start:
        size = _START_HEAD.size
        unit, sfreq, count = _START_HEAD.unpack_from(frame.ljust(size, b"\0"))
        if not count or len(frame) < size + 3 * count:
            self._fail("sent a damaged start frame")
        inputs = struct.unpack_from(f">{count}H", frame, size)
        return _Start(unit, sfreq, inputs, frame[size + 2 * count : size + 3 * count])

    def _describe(self, start: _Start) -> Layout:
        settings = self._settings
        if not _RATES_HZ[0] <= start.sfreq <= _RATES_HZ[1]:
            self._fail(f"states {start.sfreq} Hz. Choose {_RATES_HZ[0]} to {_RATES_HZ[1]} Hz")
        self._columns = [i for i, number in enumerate(start.inputs) if number != _TRIGGER_INPUT]
        sent = [start.inputs[column] for column in self._columns]
        if sorted(sent) != sorted(settings.inputs):
            self._fail(
                f"sends the inputs {listing(sent, 200) or 'none'}, but amplifier.inputs names "
                f"{listing(settings.inputs, 200)}. Name each input that its protocol sends"
            )
        by_type: dict[int, list[int]] = {}
        for number, column in zip(sent, self._columns, strict=True):
            if number not in settings.input_nv_per_count:
                by_type.setdefault(start.types[column], []).append(number)
        if len(by_type) > 1:  # AC and DC inputs, or those of two headboxes, differ in scale.
            fewest = min(by_type.values(), key=len)
            self._fail(
                f"sends the inputs {listing(fewest)} in another mode than "
                "the rest. Give their scale in amplifier.input_nv_per_count"
            )
        scales = [settings.input_nv_per_count.get(n, settings.nv_per_count) for n in sent]
        self._factors_uv = 1e-3 * np.array(scales)
        labels = tuple(settings.inputs[number] for number in sent)
        # An amplifier is another machine, so what this computer sends itself is made up.
        is_own = self._link is not None and self._link.is_to_itself
        is_live = not (is_own or ip_address(settings.host).is_loopback)
        return Layout(labels, float(start.sfreq), frozenset(settings.not_eeg), is_live)

    def _read(self, frames: list[tuple[bytes, float]]) -> Chunk:
        payloads: list[bytes] = []
        indices: list[int] = []
        lost: list[int] = []  # Rows of this chunk.
        triggers: list[int] = []
        width = 3 * len(self._start.inputs)
        for frame, arrived_s in frames:
            kind = frame[0] if frame else None
            if kind == _SAMPLES:
                n_lost, fresh = self._place(frame, arrived_s)
                lost += range(len(indices), len(indices) + n_lost)
                indices += range(fresh.start - n_lost, fresh.stop)
                payloads += [bytes(n_lost * width), frame[len(frame) - len(fresh) * width :]]
            elif kind == _TRIGGERS:
                triggers += self._read_triggers(frame)
            elif kind == _END:
                self._fail("has ended its measurement")
            elif kind == _START and self._read_start(frame) != self._start:
                self._fail("has begun a measurement with other settings")
        counts = _int24(b"".join(payloads)).reshape(len(indices), len(self._start.inputs))
        microvolts = (counts[:, self._columns] * self._factors_uv).astype(np.float32)
        microvolts[lost] = np.nan
        numbers = np.array(indices, np.float64)
        triggers += self._edges(np.delete(counts, lost, 0), np.delete(numbers, lost))
        sfreq, origin_s = self._start.sfreq, self._origin_s - self._settings.delay_s
        triggers_s = [origin_s + index / sfreq for index in self._distinct(triggers)]
        return Chunk(microvolts, origin_s + numbers / sfreq, triggers_s)

    def _place(self, frame: bytes, arrived_s: float) -> tuple[int, range]:
        """Give how many samples to fill in before a frame, and the indices of its new ones."""
        start, size = self._start, _SAMPLES_HEAD.size
        unit, sequence, n_channels, count, first = _SAMPLES_HEAD.unpack_from(
            frame.ljust(size, b"\0")
        )
        fits = (unit, n_channels) == (start.unit, len(start.inputs))
        if not fits or len(frame) != size + 3 * n_channels * count:
            self._fail("sent samples that do not fit its start frame")
        step, short = 0 if self._next is None else first - self._next, _SHORT_S * start.sfreq
        if step < -short - count:
            self._fail("has restarted its measurement")
        if step < 0 or not count:  # Sent twice, or overtaken and already counted as lost.
            return 0, range(0)
        origin_s = arrived_s - (first + count - 1) / start.sfreq
        follows = sequence == (self._sequence + 1) % 2**32
        is_early = self._next is not None and origin_s < self._origin_s - _EARLY_S
        if (step and follows) or is_early:
            self._fail("numbers its samples unevenly, so their times are unknown")
        allowed_s = self._origin_s + _DRIFT * (arrived_s - self._timed_s)
        self._origin_s, self._timed_s = min(origin_s, allowed_s), arrived_s
        self._next, self._sequence = first + count, sequence
        n_lost = step if step <= short else 0
        if n_lost:
            self._count_loss(first, n_lost)
        return n_lost, range(first, first + count)

    def _count_loss(self, index: int, n_lost: int) -> None:
        sfreq, losses = self._start.sfreq, self._losses
        losses.append((index, n_lost))
        while losses[0][0] < index - _LOSS_WINDOW_S * sfreq:
            losses.popleft()
        if (lost_s := sum(count for _, count in losses) / sfreq) > _SHORT_S:
            self._fail(
                f"lost {lost_s:.2f} s of samples within {_LOSS_WINDOW_S:g} s on the way. Give it "
                "a network cable of its own to this computer"
            )

    def _read_triggers(self, frame: bytes) -> list[int]:
        stop = 8 + _TRIGGER.size * int.from_bytes(frame[2:4], "big")
        if len(frame) < stop:
            self._fail("sent a damaged trigger frame")
        wanted = _PORT_TYPES.get(self._settings.trigger_port or "")
        found = [
            index for index, kind in _TRIGGER.iter_unpack(frame[8:stop]) if kind >> 4 == wanted
        ]
        # One that lay far ahead would hide all the triggers before it.
        return [i for i in found if self._next is not None and i < self._next + self._start.sfreq]

    def _edges(self, counts: NDArray[np.int32], numbers: NDArray[np.float64]) -> list[int]:
        bit = _PORT_BITS.get(self._settings.trigger_port or "")
        if not bit or not len(counts) or _TRIGGER_INPUT not in self._start.inputs:
            return []
        line = counts[:, self._start.inputs.index(_TRIGGER_INPUT)] & bit != 0
        high, self._was_high = np.append(self._was_high, line), bool(line[-1])
        return [int(number) for number in numbers[high[1:] & ~high[:-1]]]

    def _distinct(self, triggers: list[int]) -> list[int]:
        kept = []
        for index in sorted(triggers):
            if index - self._last_trigger > max(1, _SAME_TRIGGER_S * self._start.sfreq):
                kept.append(index)
                self._last_trigger = index
        return kept


def _int24(data: bytes) -> NDArray[np.int32]:
    padded = np.zeros((len(data) // 3, 4), np.uint8)
    padded[:, :3] = np.frombuffer(data, np.uint8).reshape(-1, 3)
    return np.asarray(padded.view(">i4")[:, 0] >> 8, np.int32)
