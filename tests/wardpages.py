"""A store with a patient in each state, and the real server in front of it."""

import math
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import httpx

from monitor.core.detail import Detail
from monitor.core.diary import Attack, Diary
from monitor.core.forecast import Driver, Forecast, Level, State
from monitor.core.measurement import CORE_FEATURES, Flag, Measurement, Value
from monitor.core.settings.web import WebTable
from monitor.service.models import load_model
from monitor.service.pipeline import load_schedule
from monitor.service.token import current_token
from monitor.service.webhooks.site import load_webhooks
from monitor.store.alerts import add_alert
from monitor.store.blocks import Origin, save_measurements
from monitor.store.database import Store
from monitor.store.diaries import TYPED, add_to_diary
from monitor.store.forecasts import start_track
from monitor.store.patients import Patient, ensure_patient
from monitor.store.schema import forecasts
from monitor.store.series import Protocol
from monitor.web.server import serving

NOW = datetime(2025, 10, 28, 11, 20, tzinfo=UTC)  # Two days after Amsterdam's clocks went back.
HOUR = timedelta(hours=1)
MARKUP = "<img src=x onerror=alert(1)>'\"</script>"
N_BLOCKS = 72


def fill(home, now=NOW):
    store = Store(home)
    with store.writing() as connection:
        _add(connection, "P-raised", now, State.RAISED)
        _add(connection, "P-calm", now, State.NOT_RAISED)
        _add(connection, "P-stale", now, State.NOT_RAISED, silent=30 * HOUR)
        _add(connection, "P-old", now - 120 * HOUR, State.NOT_RAISED)
        ensure_patient(connection, Patient("Zoë", ZoneInfo("Asia/Kolkata")), now)
    return store


def _add(connection, name, now, state, silent=0 * HOUR):
    """Give a patient three days of hourly blocks and forecasts, of which the last is in `state`."""
    patient = Patient(name, ZoneInfo("Europe/Amsterdam"))
    ensure_patient(connection, patient, now)
    hour = now.replace(minute=0, second=0, microsecond=0)
    blocks = [
        _block(hour - silent - back * HOUR + HOUR / 2, back) for back in range(N_BLOCKS, 0, -1)
    ]
    protocol = Protocol(patient, load_schedule("ieeg-probe"))
    save_measurements(connection, protocol, Origin(MARKUP, name, {}), blocks, now)
    track = start_track(connection, patient, load_model("seizure-hourly"))
    for back in range(N_BLOCKS, -1, -1):
        own = state if back < 2 else State.RAISED if 20 <= back < 24 else State.NOT_RAISED
        forecast = Forecast(
            hour - back * HOUR,
            hour - back * HOUR + HOUR,
            own,
            0.09 if own is State.RAISED else 0.012,
            0.02,
            "diary" if back * HOUR < silent else "diary+probing",
            (Driver("time of day", 4.8),) if own is State.RAISED else (),
            (Level(track, "rpci", 0.3, 0.01, 0.0),),
        )
        connection.execute(
            forecasts.insert(), vars(forecast) | {"track": track, "version": "0", "issued_at": now}
        )
    onset = hour - 22 * HOUR
    add_to_diary(connection, patient, Diary((Attack(onset, onset),)), TYPED, now)
    if state is State.RAISED:
        facts = {"model": "seizure-hourly", "state": state, "probability": 0.09, "base_rate": 0.02}
        add_alert(connection, patient, now, "risk_window.opened", facts, (onset, onset + HOUR))
        add_alert(connection, patient, now, "device.fault", {"cause": "device", "reason": MARKUP})
        add_alert(connection, patient, now, "risk_window.opened", facts, (hour, hour + HOUR))


def _block(start, back):
    value = Value(0.3 + 0.05 * math.sin(back / 4), 0.02, 0.1, 38)
    quality = {"bad_channels": {MARKUP: "flat"}, "rejected_pulses": {"clipped": 2}}
    flags = (Flag.NO_RESPONSE,) * (back == 3)
    features = dict.fromkeys(CORE_FEATURES, value)
    details = {"ppi": Detail.of([1, 0.5], time_s=[-0.2, 0.2])} if back == N_BLOCKS else {}
    facts = flags, features, {"channels": []}, quality, str(back)
    return Measurement(start, 60, "active", 40, 38, *facts, details=details)


def bed(is_safe=True):
    """Give a disarmed bed, as a daemon would."""
    empty = "operator until reason warning dose next_block pulses_24h max_pulses_per_24h question"
    known = {"patient": "P-calm", "armed": False, "device_is_safe": is_safe, "schedule": "rest"}
    return dict.fromkeys(empty.split()) | known


@contextmanager
def served(home, now=lambda: NOW, verify=True, port=0, **table):
    """Give a client that has the token."""
    headers = {"authorization": f"Bearer {current_token(home)}"}
    with (
        serving(home, WebTable(port=port, **table), load_webhooks(home), now) as server,
        httpx.Client(
            base_url=server.url, headers=headers, verify=verify, trust_env=False, timeout=60
        ) as client,
    ):
        yield client
