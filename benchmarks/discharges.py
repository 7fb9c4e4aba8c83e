"""Run the discharge detector over recordings: as they are, and with simulated discharges added.

python -m benchmarks.discharges FILE...
"""

import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from monitor.core.errors import InputError
from monitor.core.settings.schedule import Channels
from monitor.core.settings.site import Stops
from monitor.devices.amplifiers.amplifier import EegError
from monitor.probing.baseline import LEARN_EVERY_S, Baseline
from monitor.probing.discharges import WINDOW_S, band_pass, find_discharges
from monitor.recordings.channels import select_channels
from monitor.recordings.formats.readers import open_recording
from monitor.recordings.units import scales

_STEP_S = 0.2
_SIZE = 1.5  # Of an added discharge, in thresholds: six times the usual size.


def spike_wave(times_s: NDArray[np.float64], hz: float) -> NDArray[np.float64]:
    """Give a spike and a slow wave in each cycle, with a standard deviation of 1."""
    phase = times_s * hz % 1
    wave = 2 * np.exp(-(((phase - 0.1) / 0.04) ** 2)) - np.exp(-(((phase - 0.55) / 0.2) ** 2))
    return (wave - wave.mean()) / wave.std()


def scan(path: Path) -> tuple[float, int, float]:
    """Give the minutes scanned, the separate alarms, and the share of added discharges found."""
    recording, rng = open_recording(path), np.random.default_rng(0)
    selection = select_channels(recording, Channels())
    sfreq, factors = selection.sfreq, 1e6 * scales(recording, selection, None)
    data = recording.read(selection.signals, 0, round(recording.stored_s * sfreq)).T * factors
    data, length = data.astype(np.float32), round(WINDOW_S * sfreq)
    baseline, alarms_s, found = Baseline(Stops()), [], []
    for step, first in enumerate(range(0, len(data) - length, round(_STEP_S * sfreq))):
        piece = data[first : first + length]
        passed, rate_hz = band_pass(piece, sfreq)
        if len(find_discharges(passed, rate_hz, baseline.thresholds_uv)):
            alarms_s.append(first / sfreq)
        elif not step % round(LEARN_EVERY_S / _STEP_S):
            baseline.learn(passed.std(axis=1), first / sfreq)
        if not step % 10 and baseline.thresholds_uv.ndim:
            channel, piece = rng.integers(piece.shape[1]), piece.copy()
            wave = spike_wave(rng.random() + np.arange(length) / sfreq, rng.uniform(2.5, 12))
            piece[:, channel] += _SIZE * baseline.thresholds_uv[channel] * wave
            found.append(
                channel in find_discharges(*band_pass(piece, sfreq), baseline.thresholds_uv)
            )
    separate = int(np.sum(np.diff(alarms_s, prepend=-np.inf) > 5))
    return recording.stored_s / 60, separate, float(np.mean(found))


def main() -> None:
    for name in sys.argv[1:]:
        try:
            minutes, alarms, share = scan(Path(name))
        except (EegError, InputError) as error:
            print(f"{Path(name).name}: not scanned. {error}")
            continue
        print(f"{Path(name).name}: {minutes:.1f} min, {alarms} alarms, {100 * share:.0f} % found")


if __name__ == "__main__":
    main()
