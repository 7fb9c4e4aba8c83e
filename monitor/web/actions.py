"""The routes that change something: all that the network can do."""

import json
from typing import Any

import anyio
from fastapi import Request, Response

from monitor.core.diary import Attack, Diary, typed_time
from monitor.core.errors import InputError
from monitor.service.beds import UnconfirmedError
from monitor.store import listings
from monitor.store.diaries import TYPED, add_to_diary
from monitor.web import schemas
from monitor.web.api import api_router, attack_row
from monitor.web.station import Here, PatientId, RefusalError, RowId, named_patient

router = api_router()
_STOP: dict[str, Any] = {
    "response_model": schemas.Stopped,
    "responses": {409: {"model": schemas.Problem, "description": "The stop is not confirmed"}},
    # The routes read this body themselves, so that nothing in it can hold up a stop.
    "openapi_extra": {
        "requestBody": {
            "required": False,
            "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Signature"}}},
        }
    },
}


@router.post(
    "/patients/{patient}/diary",
    response_model=schemas.Attack,
    status_code=201,
    responses={200: {"model": schemas.Attack, "description": "The diary had it already"}},
)
def add_attack(here: Here, patient: PatientId, entry: schemas.NewAttack, response: Response) -> Any:
    """Log an attack. A recent one stops the patient's bed."""
    now = here.now()
    with here.store.reading() as connection:
        person = named_patient(connection, patient)
    try:
        attack = Attack.at(typed_time(entry.onset, "onset", person.zone, now), person.zone)
    except InputError as error:
        raise RefusalError(422, str(error), "onset") from None
    if attack.earliest > now:
        raise RefusalError(422, f"that is in the future, in {person.zone.key}.", "onset")
    with here.store.writing() as connection:
        person = named_patient(connection, patient)
        if not add_to_diary(connection, person, Diary((attack,)), TYPED, now):
            response.status_code = 200
    return attack_row(attack, person)


@router.post("/patients/{patient}/alerts/{alert}/acknowledge", response_model=schemas.Alert)
def acknowledge_alert(
    here: Here,
    patient: PatientId,
    alert: RowId,
    request: Request,
    signature: schemas.Signature | None = None,
) -> Any:
    """Note that somebody has seen an alert. The first to do so stays on record."""
    name = (signature and signature.operator) or request.state.caller
    with here.store.writing() as connection:
        person = named_patient(connection, patient)
        if found := listings.acknowledge(connection, person, alert, name, here.now()):
            return found
    raise RefusalError(404, f"This patient has no alert {alert}.", "alert")


@router.post("/disarm", **_STOP)
async def disarm_all(here: Here, request: Request) -> Any:
    """Stop every bed before its next pulse. It answers once each stimulator is safe."""
    return await _stop(here, None, request)


@router.post("/patients/{patient}/disarm", **_STOP)
async def disarm_patient(here: Here, patient: PatientId, request: Request) -> Any:
    """Stop one bed before its next pulse. It answers once the stimulator is safe."""
    return await _stop(here, patient, request)


async def _stop(here: Here, patient: str | None, request: Request) -> Any:
    """Use no store, and none of the threads that other requests may all be holding."""
    try:
        name = schemas.operator_name(json.loads(await request.body())["operator"])
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        name = request.state.caller
    try:
        own = anyio.CapacityLimiter(1)
        beds = await anyio.to_thread.run_sync(here.remote.disarm, patient, name, limiter=own)
    except UnconfirmedError as error:
        raise RefusalError(409, str(error)) from None
    return {"beds": beds}
