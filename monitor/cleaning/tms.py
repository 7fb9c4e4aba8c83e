"""TMS-EEG cleaning after Shafi (2016) and Desideri (2020), with rules in place of an eye."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning import components, outliers
from monitor.cleaning.epochs import Epochs
from monitor.cleaning.rejection import DAMAGED, Faults, Judged, find_bad_channels
from monitor.core import scalp
from monitor.core.block import Block
from monitor.core.detail import Detail
from monitor.core.errors import NotMeasurableError
from monitor.core.ica import BY_HAND, MIN_CHANNELS, Ica, Override
from monitor.core.measurement import Flag
from monitor.core.schedule import Cleaning, Schedule

_ANTI_ALIAS = 0.2  # Of the new rate: the only filter before the first ICA.
_SMEAR_S = 0.004  # That filter runs backward, and carries the artifact this far before the blank.
_BASELINE_S = (-0.5, -0.01)
_FIRST_FIT_S = (-0.1, 0.1)  # Every sample here, and fewer elsewhere.
_FIRST_COMPONENTS = 24
_FIT_HZ, _MOST_FITTED = 200.0, 60_000
_FLANK_S = 0.005  # On each side of the blank: what the cubic is fitted to.
_NOTCH_HZ = 1.0
_MOST_REPAIRED = 0.1
_SHOWN_S = (-0.1, 0.4)


def wide_band(settings: Cleaning) -> Cleaning:
    """Give the settings that cut epochs for the first ICA, which must come before the filters."""
    lowpass_hz = _ANTI_ALIAS * settings.resample_hz
    return settings.model_copy(update={"mains_hz": (), "smooth_s": None, "lowpass_hz": lowpass_hz})


@dataclass
class _Run:
    """The good channels of the undamaged trials, on their way through the steps."""

    data: NDArray[np.float32]
    epochs: Epochs
    names: list[str]
    blank_s: tuple[float, float]
    settings: Ica
    override: Override
    removed: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Detail] = field(default_factory=dict)
    n_lost: int = 0  # Overrides that found no component.

    @property
    def blank(self) -> NDArray[np.bool_]:
        half_s = 0.5 / self.epochs.sfreq
        times = self.epochs.times
        return (times > self.blank_s[0] - half_s) & (times < self.blank_s[1] - half_s)

    def decompose(self, trials: NDArray, dense: NDArray, most: int) -> components.Components:
        stride = max(1, int(self.epochs.sfreq / _FIT_HZ))
        stride = max(stride, -(-len(trials) * len(dense) // _MOST_FITTED))
        used = (dense | (np.arange(len(dense)) % stride == 0)) & ~self.blank
        samples = np.hstack(list(self.data[..., used][trials]))
        return components.decompose(samples, most, self.settings.seed)

    def remove(
        self, number: int, found: components.Components, sources: NDArray, reasons: list[str | None]
    ) -> None:
        verdicts = [each for each in self.override.components if each.round == number]
        final, judged, lost = components.overridden(reasons, found.maps, self.names, verdicts)
        self.n_lost += lost
        labels = [f"{number}.{index + 1}" for index in range(len(final))]
        self.removed += [
            {"component": labels[index], "removed": why is not None, "reason": why or BY_HAND}
            for index, why in enumerate(final)
            if why or index in judged
        ]
        times = self.epochs.times
        shown = (times >= _SHOWN_S[0]) & (times <= _SHOWN_S[1])
        means = np.where(self.blank, np.nan, 1e6 * sources.mean(axis=0))[:, shown]
        self.details[f"ica{number}_maps"] = Detail.of(
            found.maps.T, component=labels, channel=self.names
        )
        self.details[f"ica{number}_means"] = Detail.of(
            means, "µV", component=labels, time_s=times[shown]
        )
        self.data = found.without(self.data, np.array([why is not None for why in final], bool))

    def interpolate(self) -> None:
        """Fill the blank with the cubic that meets the level and slope on each side."""
        inside = np.flatnonzero(self.blank)
        count = max(2, round(_FLANK_S * self.epochs.sfreq))
        if not len(inside) or inside[0] < count or inside[-1] + count >= self.data.shape[2]:
            return
        flanks = np.r_[inside[0] - count : inside[0], inside[-1] + 1 : inside[-1] + 1 + count]
        inner, outer = (np.vander((at - inside[0]) / len(inside), 4) for at in (inside, flanks))
        self.data[..., inside] = self.data[..., flanks] @ (inner @ np.linalg.pinv(outer)).T


def clean_tms(
    block: Block, epochs: Epochs, schedule: Schedule, settings: Ica, override: Override
) -> Judged:
    """Clean wide-band epochs. Bad channels come back interpolated, if positions are known."""
    bad = _bad_channels(block, epochs, schedule, override)
    good = np.array([index for index in range(len(block.channels)) if index not in bad], np.intp)
    whole = ~epochs.damaged[:, good].any(axis=1)
    if len(good) < MIN_CHANNELS:
        raise NotMeasurableError(f"ICA needs {MIN_CHANNELS} good channels; there are {len(good)}")
    if whole.sum() < schedule.rejection.min_trials:
        raise NotMeasurableError(
            f"only {whole.sum()} undamaged pulses; {schedule.rejection.min_trials} are needed"
        )
    if settings.band_hz[1] >= epochs.sfreq / 2:
        raise NotMeasurableError(
            f"ica.band_hz reaches the Nyquist frequency of {epochs.sfreq / 2:g} Hz"
        )
    bridge_s = schedule.cleaning.bridge_s or (0.0, 0.0)
    names = [block.channels[index] for index in good]
    blank_s = bridge_s[0] - _SMEAR_S, bridge_s[1]
    run = _Run(epochs.data[whole][:, good], epochs, names, blank_s, settings, override)
    pulses = epochs.pulses[whole].tolist()
    given = np.array([not block.pulses[index].blank for index in pulses])
    positions = None if block.positions is None else block.positions[good]
    at_eyes = scalp.beside_eyes(names, positions)

    _first_round(run, given)
    run.interpolate()
    run.data = _filtered(run.data, epochs.sfreq, block.sfreq, schedule.cleaning, settings)
    calibrated = Flag.UNCALIBRATED not in block.flags
    found = outliers.trial_reasons(run.data, ~at_eyes | at_eyes.all(), settings, calibrated)
    for place, index in enumerate(pulses):
        if (remove := override.trials.get(str(index + 1))) is not None:
            found[place] = BY_HAND if remove else None
    kept = np.array([why is None for why in found])
    if (kept & given).sum() >= schedule.rejection.min_trials:
        _second_round(run, kept, given, at_eyes, schedule.cleaning.mains_hz)
    run.data -= run.data[..., _baseline(epochs)].mean(axis=2, keepdims=True)

    data = np.zeros_like(epochs.data)
    data[np.ix_(whole, good)] = run.data
    flags = [Flag.OVERRIDE_LOST] * bool(run.n_lost)
    if bad and block.positions is not None:
        data[:, list(bad)] = _repair(block.positions, good, list(bad)) @ data[:, good]
        good = np.arange(len(block.channels))
        flags += [Flag.MANY_REPAIRED] * (len(bad) > _MOST_REPAIRED * len(block.channels))
    reasons = dict.fromkeys(epochs.pulses.tolist(), DAMAGED) | dict(zip(pulses, found, strict=True))
    quality = {
        "components": run.removed,
        "rejected_trials": {str(index + 1): why for index, why in reasons.items() if why},
        "repaired": len(good) == len(block.channels) and bool(bad),
    }
    if positions is not None:
        run.details["ica_positions"] = Detail.of(positions, "m", channel=names, axis=list("xyz"))
    return Judged(replace(epochs, data=data), bad, good, reasons, flags, quality, run.details)


def _bad_channels(
    block: Block, epochs: Epochs, schedule: Schedule, override: Override
) -> dict[int, str]:
    """Judge by the time before the pulse, since ICA is yet to remove what follows it."""
    marked = np.isin(block.channels, block.marked_bad)
    bad = find_bad_channels(epochs, Faults({DAMAGED: epochs.damaged}), marked, schedule.rejection)
    for index, name in enumerate(block.channels):
        if override.channels.get(name):
            bad[index] = BY_HAND
        elif name in override.channels:
            bad.pop(index, None)
    return bad


def _baseline(epochs: Epochs) -> NDArray[np.bool_]:
    before = (epochs.times >= _BASELINE_S[0]) & (epochs.times < _BASELINE_S[1])
    if not before.any():
        raise NotMeasurableError("the epochs hold nothing before the pulse")
    return before


def _first_round(run: _Run, given: NDArray[np.bool_]) -> None:
    """Remove the large artifacts of the pulse, which any filter would spread."""
    times = run.epochs.times
    run.data -= run.data[..., _baseline(run.epochs)].mean(axis=2, keepdims=True)
    dense = (times >= _FIRST_FIT_S[0]) & (times < _FIRST_FIT_S[1])
    most = min(_FIRST_COMPONENTS, run.settings.max_components)
    found = run.decompose(np.flatnonzero(given), dense, most)
    sources = found.unmixing @ run.data[given]
    near = times < 0.5
    since_s = times[near] - run.blank_s[1] + 0.5 / run.epochs.sfreq
    run.remove(
        1, found, sources, components.pulse_reasons(sources[..., near], since_s, run.settings)
    )


def _second_round(
    run: _Run,
    kept: NDArray[np.bool_],
    given: NDArray[np.bool_],
    at_eyes: NDArray[np.bool_],
    mains_hz: tuple[float, ...],
) -> None:
    times, sfreq, settings = run.epochs.times, run.epochs.sfreq, run.settings
    found = run.decompose(np.flatnonzero(kept), np.zeros(len(times), bool), settings.max_components)
    sources, near = found.unmixing @ run.data[kept & given], times < 0.5
    since_s = times[near] - run.blank_s[1] + 0.5 / sfreq
    first = components.pulse_reasons(sources[..., near], since_s, settings)
    second = components.other_reasons(sources, found.maps, sfreq, at_eyes, mains_hz, settings)
    run.remove(2, found, sources, [a or b for a, b in zip(first, second, strict=True)])


def _filtered(
    data: NDArray[np.float32], sfreq: float, recorded_hz: float, cleaning: Cleaning, settings: Ica
) -> NDArray[np.float32]:
    """Band-pass and notch without a shift of phase."""
    from scipy import signal

    sections = [signal.butter(3, settings.band_hz, "bandpass", fs=sfreq, output="sos")]
    for hz in (hz for hz in cleaning.mains_hz if hz + _NOTCH_HZ < sfreq / 2):
        band = hz - _NOTCH_HZ, hz + _NOTCH_HZ
        sections.append(signal.butter(1, band, "bandstop", fs=sfreq, output="sos"))
    anti_alias_hz = wide_band(cleaning).lowpass_hz
    for trial in data:
        own = trial
        if anti_alias_hz < min(sfreq, recorded_hz) / 2:  # Its forward twin undoes its lead.
            own = signal.sosfilt(signal.butter(2, anti_alias_hz, fs=sfreq, output="sos"), own)
        pad = min(trial.shape[1] - 1, round(sfreq))
        trial[:] = signal.sosfiltfilt(np.vstack(sections), own, padtype="even", padlen=pad)
    return data


def _repair(positions: NDArray[np.float64], good: NDArray[np.intp], bad: list[int]) -> NDArray:
    """Give the weights of MNE's spherical splines, by interpolating the identity."""
    import mne

    names = [str(index) for index in range(len(positions))]
    info = mne.create_info(names, 1000.0, "eeg")
    places = dict(zip(names, positions, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"), verbose="error")
    info["bads"] = [names[index] for index in bad]
    unit = mne.EvokedArray(np.eye(len(names))[:, good], info, verbose="error")
    unit.interpolate_bads(origin=scalp.centre(positions), verbose="error")
    return unit.data[bad].astype(np.float32)
