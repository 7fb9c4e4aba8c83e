"""Calibrate the phase estimator on a rest recording, and keep the result with the patient."""

from datetime import datetime
from pathlib import Path

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from monitor.core.errors import InputError, RecordingError
from monitor.core.rhythm import laplacian_weights, site_key
from monitor.core.settings.phase import Phasing
from monitor.core.settings.schedule import Channels
from monitor.core.text import listing
from monitor.core.version import __version__
from monitor.probing.phase.estimator import PhaseEstimator
from monitor.recordings.channels import Selection, select_channels
from monitor.recordings.formats.readers import open_recording, reading
from monitor.recordings.recording import Recording, is_bad_span, is_break
from monitor.recordings.units import is_calibrated, scales
from monitor.store.patients import Patient
from monitor.store.profile import Finding, add_finding, current_findings

KIND = "phase_calibration"
MOST_S = 600.0  # More adds nothing, and a day's recording is not all rest.
_CLEARLY_DEG = 3.0  # About twice the error of an expected SD.


def describe(phasing: Phasing) -> str:
    """Say which signal and band a calibration is for."""
    around = f" against {listing(phasing.around)}" if phasing.around else ""
    return f"{phasing.centre}{around} at {phasing.band_hz[0]:g}-{phasing.band_hz[1]:g} Hz"


def _name(phasing: Phasing) -> str:
    """Name a calibration so that neither the channels' order nor their spelling counts."""
    around = ",".join(sorted(map(site_key, phasing.around)))
    return f"{site_key(phasing.centre)}/{around}/{phasing.band_hz[0]:g}-{phasing.band_hz[1]:g}"


def rest_signal(
    recording: Recording, phasing: Phasing, unit: str | None = None, intracranial: bool = False
) -> tuple[NDArray[np.float64], float]:
    """Give the rhythm's signal in volts and its rate. Gaps and spans marked bad are NaN."""
    name = recording.name
    with reading(name):
        every = select_channels(recording, Channels(intracranial=intracranial))
        try:
            weights = laplacian_weights(every.names, phasing.centre, phasing.around)
        except InputError as error:
            raise RecordingError(
                f"{name}: {error} Name others with --centre and --around."
            ) from None
        used, sfreq = np.flatnonzero(weights), every.sfreq
        signals, names = [every.signals[i] for i in used], tuple(every.names[i] for i in used)
        selection = Selection(signals, names, sfreq, {})
        factors = scales(recording, selection, unit)
        stop = round(min(recording.stored_s, MOST_S) * sfreq)
        probes = list(range(0, max(stop, 1), round(sfreq) or 1))
        if not is_calibrated(recording, selection, factors, probes, unit):
            raise RecordingError(
                f"{name}: its amplitudes are not those of EEG, so they cannot set the amplitude "
                "gate. Give the true unit with --unit (V, mV, uV or nV)."
            )
        data = recording.read(signals, 0, stop)
    for index, label, channel in zip(signals, names, data, strict=True):
        known = channel[np.isfinite(channel)]
        if recording.signals[index].bad or not known.size or not np.ptp(known):
            state = "marked bad" if recording.signals[index].bad else "flat"
            raise RecordingError(
                f"{name}: channel {label} is {state}. Mend it and record again, or name others "
                "with --centre and --around."
            )
    signal = (weights[used] * factors) @ np.where(np.isfinite(data), data, np.nan)
    spans = [(each.at_s, 0.0) for each in recording.segments[1:]]
    spans += [
        (each.at_s, each.duration_s)
        for each in recording.markers
        if is_bad_span(each) or (is_break(each.label) and each.at_s > 0)
    ]
    for at_s, duration_s in spans:
        signal[max(0, round(at_s * sfreq)) : max(0, round((at_s + duration_s) * sfreq) + 1)] = (
            np.nan
        )
    return signal, sfreq


def calibrate_file(
    path: Path, phasing: Phasing, unit: str | None = None, intracranial: bool = False
) -> tuple[PhaseEstimator, Recording]:
    recording = open_recording(path)
    signal, sfreq = rest_signal(recording, phasing, unit, intracranial)
    try:
        return PhaseEstimator.calibrate(signal, sfreq, phasing.band_hz), recording
    except InputError as error:
        raise RecordingError(f"{recording.name}: {describe(phasing)}: {error}") from None


def better_band(
    recording: Recording,
    phasing: Phasing,
    estimator: PhaseEstimator,
    unit: str | None = None,
    intracranial: bool = False,
) -> PhaseEstimator | None:
    """Try the band around the person's own peak. Give its estimator if that is clearly better."""
    low, high = estimator.band
    if not (shift_hz := round(estimator.peak_hz - (low + high) / 2)):
        return None
    signal, sfreq = rest_signal(recording, phasing, unit, intracranial)
    try:
        other = PhaseEstimator.calibrate(signal, sfreq, (low + shift_hz, high + shift_hz))
    except InputError:
        return None
    return other if other.sd_deg < estimator.sd_deg - _CLEARLY_DEG else None


def store_estimator(
    connection: sa.Connection,
    patient: Patient,
    phasing: Phasing,
    estimator: PhaseEstimator,
    now: datetime,
    source: str | None = None,
) -> None:
    """Keep a calibration made in volts. `source` is the fingerprint of its recording."""
    data = {
        "centre": phasing.centre,
        "around": list(phasing.around),
        "estimator": estimator.to_dict(),
        "source": source,
        "version": __version__,
    }
    add_finding(connection, patient, Finding(KIND, _name(phasing), now, data))


def load_estimator(
    connection: sa.Connection, patient: Patient, phasing: Phasing, sfreq: float
) -> PhaseEstimator:
    """Give the newest calibration for these channels and this band, made for the live rate."""
    found = current_findings(connection, patient, KIND).get(_name(phasing))
    if found is None:
        raise InputError(
            f"Patient {patient.id!r} has no phase calibration for {describe(phasing)}. Record a "
            f"minute of rest, and run `excitability calibrate FILE --patient {patient.id}` with "
            "this schedule as --schedule."
        )
    return PhaseEstimator.from_dict(found.data["estimator"], sfreq)
