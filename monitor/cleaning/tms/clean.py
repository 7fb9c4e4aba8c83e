"""TMS-EEG cleaning after Shafi (2016) and Desideri (2020), with rules in place of an eye."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.epochs import Epochs
from monitor.cleaning.rejection import DAMAGED, Faults, Judged, find_bad_channels
from monitor.cleaning.tms import components, decay, outliers
from monitor.cleaning.tms.rounds import Rounds, baseline
from monitor.core import scalp
from monitor.core.block import Block
from monitor.core.detail import Detail
from monitor.core.errors import NotMeasurableError
from monitor.core.measurement import Flag
from monitor.core.override import BY_HAND, Override
from monitor.core.settings.ica import MIN_CHANNELS, Ica
from monitor.core.settings.schedule import Cleaning, Schedule

_ANTI_ALIAS = 0.2  # Of the new rate: the only filter before the first ICA.
_SMEAR_S = 0.004  # That filter runs backward, and carries the artifact this far before the mask.
_DECAY_S = (0.035, 0.135)  # After the mask. By then the muscles' twitch is over.
_CHARGED = "charged by the pulse"
_NOTCH_HZ = 1.0
_MOST_REPAIRED = 0.1


def wide_band(settings: Cleaning) -> Cleaning:
    """Give the settings that cut epochs for the first ICA, which must come before the filters."""
    lowpass_hz = _ANTI_ALIAS * settings.resample_hz
    return settings.model_copy(update={"mains_hz": (), "smooth_s": None, "lowpass_hz": lowpass_hz})


def clean_tms(
    block: Block, epochs: Epochs, schedule: Schedule, settings: Ica, override: Override
) -> Judged:
    """Clean wide-band epochs. Bad channels come back interpolated, if positions are known."""
    bad = _bad_channels(block, epochs, schedule, settings, override)
    # Charged electrodes see the muscles' twitch best, so they serve the first round.
    good = np.array(
        [i for i in range(len(block.channels)) if bad.get(i, _CHARGED) == _CHARGED], int
    )
    charged = np.isin(good, list(bad))
    whole = ~epochs.damaged[:, good].any(axis=1)
    if (count := int((~charged).sum())) < MIN_CHANNELS:
        more = f", beside {charged.sum()} that the pulse charged" * bool(charged.any())
        raise NotMeasurableError(f"ICA needs {MIN_CHANNELS} good channels; there are {count}{more}")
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
    mask_s = bridge_s[0] - _SMEAR_S, bridge_s[1]
    rounds = Rounds(epochs.data[whole][:, good], epochs, names, charged, mask_s, settings, override)
    pulses = epochs.pulses[whole].tolist()
    given = np.array([not block.pulses[index].blank for index in pulses])
    positions = None if block.positions is None else block.positions[good]
    at_eyes = scalp.beside_eyes(names, positions)[~charged]

    rounds.remove_offsets()
    rounds.remove(1, given, given, None)  # The large artifacts, which any filter would spread.
    rounds.drop_charged()
    good = good[~charged]
    rounds.interpolate()
    rounds.data = _filtered(rounds.data, epochs.sfreq, block.sfreq, schedule.cleaning, settings)
    calibrated = Flag.UNCALIBRATED not in block.flags
    found = outliers.trial_reasons(rounds.data, at_eyes, settings, calibrated)
    for place, index in enumerate(pulses):
        if (remove := override.trials.get(str(index + 1))) is not None:
            found[place] = BY_HAND if remove else None
    kept = np.array([why is None for why in found])
    if (kept & given).sum() >= schedule.rejection.min_trials:
        rules = epochs.sfreq, at_eyes, schedule.cleaning.mains_hz, settings
        rounds.remove(2, kept, given, lambda own, maps: components.other_reasons(own, maps, *rules))
    rounds.remove_offsets()

    data = np.zeros_like(epochs.data)
    data[np.ix_(whole, good)] = rounds.data
    flags = [Flag.OVERRIDE_LOST] * bool(rounds.n_lost)
    if bad and block.positions is not None:
        data[:, list(bad)] = _repair(block.positions, good, list(bad)) @ data[:, good]
        good = np.arange(len(block.channels))
        flags += [Flag.MANY_REPAIRED] * (len(bad) > _MOST_REPAIRED * len(block.channels))
    reasons = dict.fromkeys(epochs.pulses.tolist(), DAMAGED) | dict(zip(pulses, found, strict=True))
    quality = {
        "components": rounds.removed,
        "rejected_trials": {str(index + 1): why for index, why in reasons.items() if why},
        "repaired": len(good) == len(block.channels) and bool(bad),
    }
    if positions is not None:
        rounds.details["ica_positions"] = Detail.of(positions, "m", channel=names, axis=list("xyz"))
    return Judged(replace(epochs, data=data), bad, good, reasons, flags, quality, rounds.details)


def _bad_channels(
    block: Block, epochs: Epochs, schedule: Schedule, settings: Ica, override: Override
) -> dict[int, str]:
    """Judge noise by the time before the pulse, since ICA is yet to remove what follows it."""
    marked = np.isin(block.channels, block.marked_bad)
    bad = find_bad_channels(epochs, Faults({DAMAGED: epochs.damaged}), marked, schedule.rejection)
    for index, name in enumerate(block.channels):
        if override.channels.get(name):
            bad[index] = BY_HAND
        elif name in override.channels:
            bad.pop(index, None)
    good = np.array([index for index in range(len(marked)) if index not in bad], np.intp)
    given = np.array([not block.pulses[index].blank for index in epochs.pulses])
    trials = np.flatnonzero(~epochs.damaged[:, good].any(axis=1) & given)
    if len(good) < MIN_CHANNELS or len(trials) < schedule.rejection.min_trials:
        return bad
    since_s = epochs.times - (schedule.cleaning.bridge_s or (0, 0))[1]
    before, after = (
        epochs.data[..., span][np.ix_(trials, good)]
        for span in (baseline(epochs), (since_s > _DECAY_S[0]) & (since_s < _DECAY_S[1]))
    )
    if after.size and Flag.UNCALIBRATED not in block.flags:
        level = before.mean(axis=2, keepdims=True)
        evoked, quiet = (after - level).mean(axis=0), np.cov(np.hstack(list(before - level)))
        # Blinks are locked to the pulse too, but ICA can tell them.
        spared = scalp.beside_eyes(block.channels, block.positions)
        spared |= np.isin(block.channels, list(override.channels))
        charged = decay.charged_electrodes(evoked, quiet, spared[good], 1e-6 * settings.decay_uv)
        bad |= {int(good[index]): _CHARGED for index in charged}
    return bad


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
