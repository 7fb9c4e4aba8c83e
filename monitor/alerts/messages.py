"""What a consumer is told. A payload holds only the fields that its type lists here."""

import json
import math
import secrets
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from monitor.core.clock import iso
from monitor.core.errors import Cause
from monitor.core.forecast import State

VERSION = 1
HEARTBEAT, TEST = "monitor.heartbeat", "monitor.test"
_DAY = timedelta(days=1)
_TEST_LIFE = timedelta(minutes=5)
_MISSED_BEATS = 2.5


def _field(kind: str | list[str], description: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "description": description, **more}


def _time(description: str) -> dict[str, Any]:
    return _field("string", description, format="date-time")


def _share(description: str) -> dict[str, Any]:
    return _field(["number", "null"], description, minimum=0, maximum=1)


_FIELDS = {
    "version": _field("integer", "Of this schema. Fields and types may be added.", const=VERSION),
    "expires_at": _time("After this the message is out of date. It never closes a window."),
    "alert": _field("integer", "The alert's number. Of two alerts, the higher was raised later."),
    "patient": _field("string", "The pseudonymous id."),
    "simulated": _field("boolean", "True if it is a virtual patient or a bench test."),
    "replayed": _field("boolean", "True if it was found in history. Page nobody for it."),
    "model": _field("string", "The forecasting model's name."),
    "track": _field("integer", "The run of forecasts by that model."),
    "horizon_end": _time("The end of the forecast's horizon, which starts at `timestamp`."),
    "state": _field(
        "string",
        "Only `not_raised` says that risk is not raised. With `no_data` and `learning` the risk "
        "is unknown: they are no all-clear.",
        enum=list(State),
    ),
    "probability": _share("The chance of an onset within the horizon; null if it is unknown."),
    "base_rate": _share("The share of recent horizons with an onset; null if it is unknown."),
    "series": _field("integer", "The series of comparable values."),
    "feature": _field("string", "The feature's name."),
    "direction": _field("string", "The way that the feature moved.", enum=["up", "down"]),
    "newest": _time("The time of the newest value."),
    "cause": _field("string", "Why. Further causes may be added.", examples=list(Cause)),
    "daemon_running": _field("boolean", "False if nothing probes, or forecasts by itself."),
}
_ALWAYS = "version", "expires_at"
_ALERT = "alert", "patient", "simulated", "replayed"
_FORECAST = *_ALERT, "model", "track", "horizon_end"
_WINDOW = *_FORECAST, "state", "probability", "base_rate"


class _Type(NamedTuple):
    description: str
    fields: tuple[str, ...]
    life: timedelta = _DAY  # From the horizon's end, or from the event if there is no horizon.


ALERT_TYPES = {
    "risk_window.opened": _Type(
        "Risk is raised. The window stays open until `risk_window.closed` comes for this patient "
        "and model, even past `expires_at`.",
        _WINDOW,
    ),
    "risk_window.closed": _Type(
        "The window has ended. With the state `no_data` or `learning` this is no all-clear: the "
        "risk is unknown, and may still be raised.",
        _WINDOW,
        timedelta(0),  # Reassurance must not outlive the forecast that it rests on.
    ),
    "baseline.changed": _Type(
        "A feature has moved from its baseline. This is a change, and says nothing of risk.",
        (*_FORECAST, "series", "feature", "direction"),
    ),
    "data.stale": _Type("The newest value is too old for the model.", (*_FORECAST, "newest")),
    "block.aborted": _Type("A block was stopped on the way.", (*_ALERT, "cause")),
    "device.fault": _Type("The stimulator failed, or its coil is too hot.", (*_ALERT, "cause")),
    "probing.disarmed": _Type(
        "Stimulation has stopped until an operator arms the bed again.", (*_ALERT, "cause")
    ),
}
_TYPES = ALERT_TYPES | {
    HEARTBEAT: _Type(
        "The sender works. It says nothing of any patient. Silence past `expires_at` means that "
        "alerts may not be arriving.",
        ("daemon_running",),
    ),
    TEST: _Type("Somebody ran `excitability webhooks test`. It is about no patient.", ()),
}


class Message(NamedTuple):
    id: str
    type: str
    time: datetime
    body: str


def alert_message(alert: Mapping[Any, Any]) -> Message:
    """Make the message of an entry of the outbox."""
    end = alert["horizon_end"]
    facts = {**alert["data"], **{name: alert[name] for name in (*_ALERT, "horizon_end")}}
    since, life = end or alert["time"], ALERT_TYPES[alert["type"]].life
    if life and not alert["replayed"]:  # It may have been found late, while it still held.
        since = max(since, alert["stored_at"])
    return _message(alert["type"], alert["time"], since + life, facts, alert["message"])


def heartbeat(now: datetime, every_s: float, *, daemon_running: bool) -> Message:
    expiry = now + timedelta(seconds=_MISSED_BEATS * every_s)
    return _message(HEARTBEAT, now, expiry, {"daemon_running": daemon_running})


def trial(now: datetime) -> Message:
    return _message(TEST, now, now + _TEST_LIFE, {})


def _message(
    kind: str, time: datetime, expiry: datetime, facts: dict[str, Any], token: str | None = None
) -> Message:
    facts = facts | {"version": VERSION, "expires_at": expiry}
    data = {name: _plain(facts.get(name)) for name in (*_ALWAYS, *_TYPES[kind].fields)}
    body = json.dumps(
        {"type": kind, "timestamp": _plain(time), "data": data}, separators=(",", ":")
    )
    return Message(f"msg_{token or secrets.token_hex(16)}", kind, time, body)


def _plain(value: object) -> object:
    if isinstance(value, datetime):
        return iso(value.astimezone(UTC))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_schema() -> dict[str, Any]:
    """Describe every payload."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"A webhook of excitability-monitor, version {VERSION}",
        "type": "object",
        "required": ["type", "timestamp", "data"],
        "properties": {
            "type": _field("string", "What happened."),
            "timestamp": _time("When it happened, or when the forecast's horizon starts."),
            "data": {
                "type": "object",
                "required": list(_ALWAYS),
                "properties": _FIELDS,
            },
        },
        "oneOf": [
            {
                "description": kind.description,
                "properties": {"type": {"const": name}, "data": {"required": list(kind.fields)}},
            }
            for name, kind in _TYPES.items()
        ],
    }
