"""For a hospital's monitoring. These need no token, so they name no patient and give no risk."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from fastapi import APIRouter
from prometheus_client import CollectorRegistry, Gauge, generate_latest
from starlette.responses import PlainTextResponse

from monitor.core.errors import StoreError
from monitor.service.overview import standings
from monitor.service.webhooks.health import endpoint_health
from monitor.store.history import all_patients
from monitor.web import schemas
from monitor.web.station import Here, Station

router = APIRouter()


@router.get(
    "/healthz",
    response_model=schemas.Health,
    responses={503: {"model": schemas.Problem, "description": "The store cannot be read"}},
)
def health(here: Here) -> Any:
    with here.store.reading() as connection:
        all_patients(connection)
    return {"status": "ok", "daemon": here.remote.beds().daemon}


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(here: Here) -> PlainTextResponse:
    """For Prometheus. What is unknown is left out, and is never zero."""
    registry = CollectorRegistry()
    for name, meaning, value in _figures(here):
        Gauge(f"excitability_{name}", meaning, registry=registry).set(value)
    with suppress(StoreError, OSError):
        _add_webhooks(here, registry)
    text = generate_latest(registry)
    return PlainTextResponse(text, media_type="text/plain; version=0.0.4; charset=utf-8")


def _figures(here: Station) -> Iterator[tuple[str, str, float]]:
    state = here.remote.beds()
    beds = state.by_patient.values()
    yield "daemon_up", "1 if the daemon answers.", state.daemon == "running"
    if state.is_known:
        yield "beds", "Beds of the daemon.", len(beds)
        yield "beds_armed", "Beds that are armed.", sum(bed["armed"] for bed in beds)
        yield "beds_warning", "Beds with a warning.", sum(bool(bed["warning"]) for bed in beds)
    try:
        with here.store.reading() as connection:
            found = standings(connection, here.now())
    except StoreError:
        found = None
    yield "store_up", "1 if the store can be read.", found is not None
    if found is not None:
        yield "patients", "Patients in the store.", len(found)
        yield "patients_stale", "Patients without recent data.", sum(s.is_stale for s in found)
        yield "alerts_unacknowledged", "Alerts that wait.", sum(s.n_waiting for s in found)


def _add_webhooks(here: Station, registry: CollectorRegistry) -> None:
    endpoints = endpoint_health(here.webhooks)
    for name, meaning, values in (
        ("up", "1 if delivery works.", [each.state == "ok" for each in endpoints]),
        ("pending", "Messages that wait.", [each.n_pending for each in endpoints]),
        ("failed", "Messages that were given up.", [each.n_failed for each in endpoints]),
    ):
        # A site may well name an endpoint after its patient, so they are only numbered.
        gauge = Gauge(f"excitability_webhook_{name}", meaning, ["endpoint"], registry=registry)
        for number, value in enumerate(values, 1):
            gauge.labels(number).set(value)
