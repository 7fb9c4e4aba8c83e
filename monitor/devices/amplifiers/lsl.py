"""Live EEG over Lab Streaming Layer."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pylsl
from numpy.typing import NDArray

from monitor.core.clock import Clock
from monitor.core.errors import InputError
from monitor.core.settings.site import Acquisition
from monitor.core.text import listing
from monitor.core.units import volts_per
from monitor.devices.amplifiers.amplifier import Chunk, EegError, Layout

_LOOPBACK = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -3
"""
_FIND_S, _LINGER_S = 3.0, 0.6
_BUFFER_S = 20
_MIN_SFREQ = 100
_NOT_BRAIN = re.compile(
    r"e[ckmo]g|[hv]eog|tri?g|stim|mark|status|aux|misc|acc|gyro|count|resp|gsr|ppg|batt|imp", re.I
)
_NO_CHANGE = -1  # As some apps fill their trigger channel.


def configure(path: Path | None = None, *, loopback: bool = False) -> None:
    """Choose where LSL looks, before its first use: on this computer, unless a file says more."""
    named = None if loopback else path or os.environ.get("LSLAPICFG")
    try:
        # Given a missing file, liblsl would fall back on asking the whole network.
        pylsl.set_config_content(Path(named).read_text("utf-8-sig") if named else _LOOPBACK)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{named}: the LSL settings cannot be read ({error}).") from None


class LslAmplifier:
    def __init__(self, settings: Acquisition, clock: Clock) -> None:
        self._settings, self._clock = settings, clock
        self._eeg: Any = None
        self._markers: Any = None
        self._trigger: int | None = None
        self._was_high = True  # A line that is high at the start has not risen.
        self._high_since_s: float | None = np.inf  # None once it has been low.

    def open(self) -> Layout:
        self.close()
        with self._guard():
            self._eeg = self._connect(self._settings.stream)
            if self._settings.marker_stream:
                self._markers = self._connect(self._settings.marker_stream)
            layout = self._describe(self._eeg.info(_FIND_S))
        self._was_high, self._high_since_s = True, np.inf
        return layout

    def pull(self) -> Chunk:
        if self._eeg is None:
            raise EegError(f"The stream {self._settings.stream!r} is not open.")
        with self._guard():
            pieces = [self._eeg.pull_chunk(max_samples=1024, as_numpy=True)]
            while len(pieces[-1][1]) == 1024:
                pieces.append(self._eeg.pull_chunk(max_samples=1024, as_numpy=True))
            values, stamps = (np.concatenate(part) for part in zip(*pieces, strict=True))
            times_s = stamps + self._offset_s(self._eeg)
            triggers_s = self._marked() if self._markers else self._edges(values, times_s)
        if self._trigger is not None:
            values = np.delete(values, self._trigger, axis=1)
        factor = 1e6 * self._volts_per_unit()
        return Chunk((values * factor).astype(np.float32, copy=False), times_s, triggers_s)

    def close(self) -> None:
        self._eeg = self._markers = None  # pylsl ends an inlet with its last reference.

    def _volts_per_unit(self) -> float:
        return self._settings.gain * (volts_per(self._settings.unit) or np.nan)

    def _connect(self, name: str) -> Any:
        found = pylsl.resolve_byprop("name", name, timeout=_FIND_S)
        if not found:
            others = listing(sorted(repr(info.name()) for info in pylsl.resolve_streams(_LINGER_S)))
            raise EegError(
                f"No LSL stream is named {name!r}; found {others or 'none'}. Start the amplifier's "
                "LSL app. If it runs on another computer, set lsl_config."
            )
        # A namesake could be another patient's.
        found += pylsl.resolve_byprop("name", name, minimum=2, timeout=_LINGER_S)
        if len({info.uid() for info in found}) > 1:
            raise EegError(f"Several LSL streams are named {name!r}. Give each its own name.")
        # Without recovery, a lost stream is an error, and never a silent gap.
        inlet = pylsl.StreamInlet(found[0], max_buflen=_BUFFER_S, recover=False)
        inlet.time_correction(_FIND_S)
        inlet.open_stream(_FIND_S)
        return inlet

    def _describe(self, info: Any) -> Layout:
        settings, count = self._settings, info.channel_count()
        where = f"The stream {settings.stream!r}"
        if info.channel_format() == pylsl.cf_string or info.nominal_srate() < _MIN_SFREQ:
            raise EegError(
                f"{where} is not EEG of {_MIN_SFREQ} Hz or more. Check amplifier.stream."
            )
        labels, types, units = (_column(info, key) for key in ("label", "type", "unit"))
        labels = list(settings.labels) or labels
        if len(labels) != count or len(set(labels) - {""}) != count:
            raise EegError(f"{where} has {count} channels. Name each once in amplifier.labels.")
        if settings.trigger_channel and settings.trigger_channel not in labels:
            raise EegError(
                f"{where} lacks amplifier.trigger_channel, {settings.trigger_channel!r}."
                f" It has {listing(labels, 80)}."
            )
        self._trigger = labels.index(settings.trigger_channel) if settings.trigger_channel else None
        kept = [index for index in range(count) if index != self._trigger]
        others = {labels[i] for i in kept if _NOT_BRAIN.match(types[i])}
        for index in (index for index in kept if labels[index] not in others):
            stated = volts_per({"0": "V", "-3": "mV", "-6": "uV"}.get(units[index], units[index]))
            if stated and stated != volts_per(settings.unit):
                raise EegError(
                    f"{where} gives {labels[index]} in {units[index]!r}, but amplifier.unit is "
                    f"{settings.unit!r}. Correct it; if the stream is wrong, use amplifier.gain."
                )
        is_live = info.desc().child("not_live").empty()
        return Layout(
            tuple(labels[i] for i in kept), info.nominal_srate(), frozenset(others), is_live
        )

    def _offset_s(self, inlet: Any) -> float:
        """Give what turns the sender's times into ours. liblsl keeps its part up to date."""
        # Being interrupted between the two readings only ever adds to their difference.
        local_s = min(-pylsl.local_clock() + self._clock.uptime() for _ in range(3))
        return float(inlet.time_correction(0.5) + local_s - self._settings.delay_s)

    def _marked(self) -> list[float]:
        labels, stamps = self._markers.pull_chunk(max_samples=256)
        wanted, offset_s = self._settings.marker_label, self._offset_s(self._markers)
        return [
            stamp + offset_s
            for (label, *_), stamp in zip(labels, stamps, strict=True)
            if wanted in (None, str(label).removesuffix(".0"))
        ]

    def _edges(self, values: NDArray, times_s: NDArray[np.float64]) -> list[float]:
        if self._trigger is None or not len(values):
            return []
        codes = np.nan_to_num(values[:, self._trigger], posinf=0, neginf=0).round().astype(np.int64)
        lines = (codes & self._settings.trigger_bits != 0) & (codes != _NO_CHANGE)
        if self._high_since_s is not None:
            self._high_since_s = min(self._high_since_s, times_s[0]) if lines.all() else None
        if self._high_since_s is not None and times_s[-1] - self._high_since_s > 1:
            raise EegError(
                f"The trigger channel rests at {codes[-1]}, so no trigger could show. Set "
                "amplifier.trigger_bits to the lines that are connected."
            )
        high = np.concatenate([[self._was_high], lines])
        self._was_high = bool(high[-1])
        return list(times_s[high[1:] & ~high[:-1]])

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, UnicodeError) as error:  # All of pylsl's errors are RuntimeErrors.
            self.close()
            raise EegError(
                f"The stream {self._settings.stream!r}, or its markers, is lost ({error}). Check "
                "the amplifier and its LSL app."
            ) from None


def _column(info: Any, key: str) -> list[str]:
    """Give one fact about each channel, or "" where the stream does not state it."""
    values, channel = [], info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        values.append(" ".join(channel.child_value(key).split()))
        channel = channel.next_sibling()
    return values
