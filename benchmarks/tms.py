"""TMS-EEG cleaning: how well it recovers a known response, and how long it takes.

Run with `python -m benchmarks.tms [RECORDING...]`. Each recording gives real background EEG.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from monitor.core.clock import find_zone
from monitor.core.measurement import COMPONENTS_S, Flag, Measurement
from monitor.core.settings.schedule import Schedule
from monitor.core.standard_cap import mri_positions
from monitor.recordings.blocks import Reading
from monitor.recordings.channels import clean_name
from monitor.recordings.formats.through_mne import from_mne
from monitor.service.measuring import measure_recording
from monitor.service.pipeline import load_schedule
from monitor.simulation.tms_eeg import SFREQ, Simulated, simulate_tms

_MOST_S, _LEAST_CORRELATION, _SEEDS = 60.0, 0.9, range(300, 310)
JUDGED_S = (0.015, 0.4)


def real_background(path: Path) -> dict[str, Any]:
    """Give a recording's 10-05 channels as `simulate_tms` takes them."""
    raw = mne.io.read_raw(path, preload=True, verbose="error")
    known = {name.casefold(): name for name in mri_positions()}
    names = {own: known.get(clean_name(own).casefold()) for own in raw.ch_names}
    raw.pick([own for own, name in names.items() if name]).crop(0, raw.times[-1] - 1)
    raw.resample(SFREQ, verbose="error")
    return {"channels": tuple(names[own] for own in raw.ch_names), "rest": raw.get_data()}


def measured(made: Simulated, schedule: Schedule) -> Measurement:
    (block,) = measure_recording(from_mne(made.raw, "Raw"), schedule, Reading(find_zone("UTC")))
    return block


def judged(evoked: NDArray, times: NDArray) -> NDArray:
    own = evoked[:, (times >= JUDGED_S[0] - 1e-6) & (times < JUDGED_S[1] - 1e-6)]
    return own - own.mean(axis=0)


def correlation(made: Simulated, evoked: NDArray, times: NDArray) -> float:
    """Compare with the true response, over all channels and samples."""
    truth = judged(made.response, np.arange(made.response.shape[1]) / SFREQ)
    return float(np.corrcoef(truth.ravel(), judged(evoked, times).ravel())[0, 1])


def recovered(made: Simulated, block: Measurement) -> float:
    evoked = block.details["evoked"]
    return correlation(made, evoked.values, np.array(evoked.axes["time_s"]))


def plain_average(made: Simulated) -> float:
    events = mne.events_from_annotations(made.raw, verbose="error")[0]
    evoked = mne.Epochs(made.raw, events, None, -0.2, 0.5, (-0.2, -0.01), verbose="error").average()
    return correlation(made, evoked.data, evoked.times)


def early_peak_uv(block: Measurement) -> float:
    evoked = block.details["evoked"]
    times = np.array(evoked.axes["time_s"])
    return float(np.abs(evoked.values[:, (times >= JUDGED_S[0]) & (times < 0.06)]).max())


def _correlations(seed: int, gain: float, rest: dict[str, Any], schedule: Schedule) -> list[float]:
    made, pure = (simulate_tms(seed, gain=gain, artifacts=own, **rest) for own in (True, False))
    block = measured(made, schedule)
    return [plain_average(made), recovered(made, block), plain_average(pure), *_shares(made, block)]


def _shares(made: Simulated, block: Measurement) -> list[float]:
    """Give how much of each component is left."""
    evoked, shares = block.details["evoked"], []
    for first, stop in ((round(SFREQ * a), round(SFREQ * b)) for a, b in COMPONENTS_S.values()):
        truth = 1e6 * (made.response - made.response.mean(axis=0))[:, first:stop]
        found = evoked.values[:, evoked.axes["time_s"].index(0) :][:, first:stop]
        shares.append(float((truth * found).sum() / (truth**2).sum()))
    return shares


def plain_ica_s(made: Simulated) -> float:
    """Time the baseline: two rounds of MNE's FastICA on all samples, with no more than that."""
    began, events = time.perf_counter(), mne.events_from_annotations(made.raw, verbose="error")[0]
    epochs = mne.Epochs(made.raw, events, None, -1, 2, None, preload=True, verbose="error")
    for _ in range(2):
        mne.preprocessing.ICA(40, max_iter=150, random_state=0).fit(epochs, verbose="error")
        epochs.filter(1, 80, method="iir", verbose="error")
    return time.perf_counter() - began


def main() -> None:
    schedule, misses = load_schedule("tms-evoked"), 0
    cap = tuple(mne.channels.make_standard_montage("biosemi64").ch_names)
    made = simulate_tms(channels=cap)
    began = time.perf_counter()
    misses += measured(made, schedule).features["gmfp_peak_uv"].value is None
    took_s = time.perf_counter() - began
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        plain_s = plain_ica_s(made)
    print(f"100 pulses, 64 channels: {took_s:.1f} s; plain ICA {plain_s / took_s:.1f} times that")
    print("Correlation at full and half size: uncleaned, cleaned, and had there been no artifacts.")
    print("With no response: its size over chance, and the most that is left before 60 ms, in µV.")
    print(f"At full size, the share that is left of {', '.join(COMPONENTS_S)}.")
    for name, rest in [(Path(p).name, real_background(Path(p))) for p in sys.argv[1:]] or [
        ("", {})
    ]:
        for seed in _SEEDS:
            full, half = (_correlations(seed, gain, rest, schedule) for gain in (1.0, 0.5))
            silent = measured(simulate_tms(seed, gain=0, **rest), schedule)
            misses += full[1] < _LEAST_CORRELATION or Flag.NO_RESPONSE not in silent.flags
            figures = (
                *full[:3],
                *half[:3],
                silent.quality["response_ratio"],
                early_peak_uv(silent),
                *full[3:],
            )
            print(name or "simulated", seed, *(f"{each:.3f}" for each in figures), flush=True)
    sys.exit(bool(misses or took_s > _MOST_S))


if __name__ == "__main__":
    main()
