"""Take a virtual patient through the same pipeline as a real one."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from monitor.core.diary import Attack, Diary, Span
from monitor.core.errors import InputError
from monitor.core.settings.schedule import Schedule
from monitor.recordings.blocks import Reading
from monitor.recordings.recording import Marker, Recording, Segment, Signal, array_reader
from monitor.service.backfill.recording import Backfill
from monitor.service.forecasting import Outlook, look_back, update_forecasts
from monitor.service.models import load_model
from monitor.service.pipeline import changed_schedule
from monitor.simulation.patient import Capture, VirtualPatient
from monitor.store.database import Store
from monitor.store.diaries import Source, add_to_diary
from monitor.store.patients import DEMO_ID, Patient, ensure_patient, erase_patient, find_patient

PATIENT = Patient(DEMO_ID, ZoneInfo("UTC"), simulated=True)
MODEL = "seizure-hourly"
# Far less probing than the protocol's, so that the demo is short.
PULSES, EVERY_HOURS = 40, 3
_SOURCE = "virtual patient"


def run_demo(
    store: Store,
    days: int,
    seed: int,
    now: datetime,
    progress: Callable[[list[datetime]], Iterable[datetime]] = iter,
) -> Outlook:
    """Simulate some whole days and today so far, in place of any earlier demo."""
    end = now.astimezone(UTC).replace(minute=0, second=0, microsecond=0)
    start = end.replace(hour=0) - timedelta(days=days)
    with store.writing() as connection:
        if earlier := find_patient(connection, PATIENT.id):
            if not earlier.simulated:
                raise InputError(
                    f"{store.path} has a patient {earlier.id!r} who is not simulated, and whom "
                    "the demo would replace. Give another --home."
                )
            erase_patient(connection, earlier)
        ensure_patient(connection, PATIENT, now)
    person, schedule = VirtualPatient(start, days + 1, seed), _short_schedule()
    backfill = Backfill(store, PATIENT, schedule, Reading(PATIENT.zone), now)
    # Ten minutes before the hour, so that each block is over in time for the next forecast.
    hours = range(EVERY_HOURS, 24 * days + end.hour + 1, EVERY_HOURS)
    for when in progress([start + timedelta(hours=hour, minutes=-10) for hour in hours]):
        if capture := person.probe(when, schedule.stimulus):
            backfill.add_recording(as_recording(capture))
    onsets = [onset for onset in person.attacks if onset < end]
    attacks = tuple(Attack(onset, onset, keeps_open=False) for onset in onsets)
    with store.writing() as connection:
        add_to_diary(connection, PATIENT, Diary(attacks, (Span(start, end),)), Source(_SOURCE), now)
    return look_back(store, PATIENT, update_forecasts(store, PATIENT, load_model(MODEL), now).track)


def as_recording(capture: Capture) -> Recording:
    """Present a simulated capture as a file would be presented."""
    signals = [Signal(name, "V", capture.sfreq) for name in capture.channels]
    whole = Segment(0.0, capture.volts.shape[1] / capture.sfreq, 0.0)
    markers = [Marker("pulse", at_s) for at_s in capture.markers_s]
    reader = array_reader(capture.volts)
    return Recording(_SOURCE, "simulated", capture.start, signals, [whole], markers, reader)


def _short_schedule() -> Schedule:
    return changed_schedule("ieeg-probe", {"stimulus": {"count": PULSES}})
