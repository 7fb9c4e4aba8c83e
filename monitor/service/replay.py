"""Play a recording over LSL in real time, in place of an amplifier."""

from collections import deque
from itertools import count

from monitor.core.clock import Clock
from monitor.core.settings.schedule import Channels
from monitor.recordings.channels import select_channels
from monitor.recordings.formats.readers import reading
from monitor.recordings.recording import Recording
from monitor.recordings.stimuli.events import all_markers
from monitor.recordings.units import scales
from monitor.simulation.outlet import MarkerOutlet, Outlet

_CHUNK_S = 0.02


class Replay:
    """The streams exist from the start. Gaps in the recording are closed up."""

    def __init__(self, recording: Recording, stream: str, unit: str | None) -> None:
        self._recording = recording
        # As contacts, channels keep their own names, and none is left out for being odd.
        self.selection = select_channels(recording, Channels(intracranial=True))
        self._factors = 1e6 * scales(recording, self.selection, unit)
        with reading(recording.name):
            self._markers = all_markers(recording)
        self._outlet = Outlet(stream, self.selection.names, self.selection.sfreq)
        self.marker_stream = f"{stream}-markers"
        self._marker_outlet = MarkerOutlet(self.marker_stream)

    def play(self, clock: Clock, *, loop: bool) -> None:
        sfreq, start_s = self.selection.sfreq, clock.uptime()
        total, step = round(self._recording.stored_s * sfreq), max(1, round(_CHUNK_S * sfreq))
        for lap in count() if loop and total else range(1):
            lap_s, markers = start_s + lap * total / sfreq, deque(self._markers)
            for first in range(0, total, step):
                stop = min(first + step, total)
                with reading(self._recording.name):
                    samples = self._recording.read(self.selection.signals, first, stop).T
                clock.sleep(lap_s + stop / sfreq - clock.uptime())
                last_s = lap_s + (stop - 1) / sfreq
                self._outlet.push(samples * self._factors, clock.uptime() - last_s)
                while markers and markers[0].at_s < stop / sfreq:
                    marker = markers.popleft()
                    self._marker_outlet.push(marker.label, clock.uptime() - lap_s - marker.at_s)
