"""`excitability calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import options
from monitor.cli.options import AsJson, Home, PatientId, Unit, Zone, option
from monitor.cli.output import say, show, show_json, show_table
from monitor.core import clock
from monitor.core.errors import InputError

if TYPE_CHECKING:
    from monitor.core.settings.phase import Phasing
    from monitor.core.settings.schedule import Schedule


def calibrate(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A minute or more of rest.")],
    patient: PatientId,
    schedule: Annotated[
        str,
        typer.Option(
            "--schedule", metavar="NAME", help="Its [phase] table names the channels and the band."
        ),
    ] = "tms-mu-phase",
    centre: Annotated[
        str | None, option("--centre", "CHANNEL", "In place of phase.centre.")
    ] = None,
    around: Annotated[
        list[str] | None,
        option("--around", "CHANNELS", "In place of phase.around: F3,P3,T7,Cz, or none."),
    ] = None,
    band: Annotated[
        tuple[float, float] | None, option("--band", "LOW HIGH", "In place of phase.band_hz.")
    ] = None,
    unit: Unit = None,
    timezone: Zone = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Fit the phase estimator to a patient's rest EEG.

    A bed needs this before it can aim pulses at a phase of the patient's rhythm.
    """
    from monitor.service.calibration import (
        MOST_S,
        better_band,
        calibrate_file,
        describe,
        store_estimator,
    )
    from monitor.service.pipeline import load_schedule
    from monitor.store.patients import check_id, ensure_patient

    check_id(patient)
    plan = load_schedule(schedule)
    phasing, changes = _phasing(plan, centre, around, band)
    estimator, recording = calibrate_file(file, phasing, unit, plan.channels.intracranial)
    source, store = recording.fingerprint(), options.open_store(context, home, create=True)
    with options.any_patient(store, patient, timezone) as person, store.writing() as connection:
        now = clock.now()
        ensure_patient(connection, person, now)
        store_estimator(connection, person, phasing, estimator, now, source)

    if recording.stored_s > MOST_S:
        say(f"Note: only the first {MOST_S / 60:g} minutes were used.")
    if better := better_band(recording, phasing, estimator, unit, plan.channels.intracranial):
        say(
            f"Note: the peak lies off the band's middle. With --band {better.band[0]:g} "
            f"{better.band[1]:g}, the expected SD is {better.sd_deg:.0f}°."
        )
    if changes:
        say(f"Note: a bed uses this only if its [beds.phase] has {changes}.")
    used_s, gate_uv = min(recording.stored_s, MOST_S), 1e6 * estimator.amplitude_gate
    if as_json:
        figures = ("peak_hz", "snr_db", "bias_deg", "sd_deg", "clean_s")
        show_json(
            {"patient": person.id, "file": str(file)}
            | phasing.model_dump(include={"centre", "around", "band_hz"})
            | {name: getattr(estimator, name) for name in figures}
            | {"amplitude_gate_uv": gate_uv}
        )
        return
    show(f"Calibrated {describe(phasing)}, for patient {person.id}.")
    error = f"bias {estimator.bias_deg:+.0f}°, circular SD {estimator.sd_deg:.0f}°"
    rows = [
        ("Clean signal", f"{estimator.clean_s:.0f} of {used_s:.0f} s"),
        ("Peak", f"{estimator.peak_hz:.1f} Hz, {estimator.snr_db:.1f} dB above the background"),
        ("Amplitude gate", f"{gate_uv:.1f} µV, the median"),
        ("Expected error", f"{error} above the gate, on data not fitted; a delay adds to it"),
    ]
    show_table((), rows, "  ")


def _phasing(
    plan: "Schedule", centre: str | None, around: list[str] | None, band: tuple[float, float] | None
) -> tuple["Phasing", str]:
    """Give the schedule's table with the options in it, and the keys that differ, as TOML."""
    import json

    from monitor.core.settings.loading import checked
    from monitor.core.settings.phase import Phasing

    if plan.phase is None:
        raise InputError(
            f"The schedule {plan.name} has no [phase] table. Leave out --schedule, and give the "
            "bed's [beds.phase] with --centre, --around and --band."
        )
    names = [name.strip() for each in around or () for name in each.split(",") if name.strip()]
    if centre and centre.casefold() != plan.phase.centre.casefold() and not around:
        raise InputError(f"--centre {centre} needs its own neighbours. Name them with --around.")
    given = {
        "centre": centre or None,
        "around": tuple(name for name in names if name.casefold() != "none") if around else None,
        "band_hz": band,
    }
    table = plan.phase.model_dump()
    changes = {key: value for key, value in given.items() if value not in (None, table[key])}
    phasing = checked(Phasing, table | changes, "The options")
    return phasing, " and ".join(f"{key} = {json.dumps(value)}" for key, value in changes.items())
