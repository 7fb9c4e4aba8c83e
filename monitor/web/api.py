"""The routes that read."""

from typing import TYPE_CHECKING, Annotated, Any

from fastapi import APIRouter, Depends, Query
from fastapi.security import HTTPBearer
from pydantic import Field

from monitor.core.diary import Attack
from monitor.service import overview
from monitor.service.beds import Beds
from monitor.store import history, listings
from monitor.store.diaries import load_diary
from monitor.store.forecasts import newest_tracks
from monitor.store.listings import Key
from monitor.store.patients import Patient
from monitor.web import schemas
from monitor.web.paging import Page, Paging, TimePaging
from monitor.web.station import Here, PatientId, RefusalError, RowId, named_patient

if TYPE_CHECKING:
    from monitor.forecast.scores import Scores

_PROBLEMS = {
    400: "The Host is foreign, or the body cannot be read",
    401: "The token is missing or wrong",
    403: "A page of another site sent it",
    404: "There is no such thing",
    413: "The body is too large",
    422: "A field is wrong",
    503: "The store is busy or cannot be used",
}


def api_router() -> APIRouter:
    return APIRouter(
        prefix="/api/v1",
        dependencies=[Depends(HTTPBearer(auto_error=False))],  # It documents what the guard does.
        responses={
            status: {"model": schemas.Problem, "description": text}
            for status, text in _PROBLEMS.items()
        },
    )


router = api_router()


class FeaturePaging(TimePaging):
    feature: str | None = Field(None, max_length=200, description="Only this one.")


class ModelPaging(TimePaging):
    model: str | None = Field(None, max_length=200, description="Only this one.")


class AlertPaging(TimePaging):
    unacknowledged: bool | None = Field(None, description="Only those that wait, or the others.")


@router.get("/patients", response_model=Page[schemas.Patient])
def list_patients(here: Here, asked: Annotated[Paging, Query()]) -> Any:
    """Every patient, with their risk and bed now."""
    beds, now = here.remote.beds(), here.now()
    with here.store.reading() as connection:
        everybody = history.all_patients(connection)
        rows = asked.part().of((Key(name=each.id), {"patient": each}) for each in everybody)
        found = [(key, overview.standing(connection, row["patient"], now)) for key, row in rows]
    return asked.page([(key, _patient(standing, beds)) for key, standing in found])


@router.get("/patients/{patient}", response_model=schemas.Patient)
def get_patient(here: Here, patient: PatientId) -> Any:
    return _patient(_standing(here, patient), here.remote.beds())


@router.get("/patients/{patient}/risk", response_model=schemas.RiskNow)
def get_risk(here: Here, patient: PatientId) -> Any:
    """What the issued forecasts say of this moment. Asking issues none."""
    return _risk(_standing(here, patient))


@router.get("/patients/{patient}/skill", response_model=schemas.Skills)
def get_skill(here: Here, patient: PatientId) -> Any:
    """How each model's issued forecasts have done, against the diary as it now stands."""
    with here.store.reading() as connection:
        found = overview.skill(connection, named_patient(connection, patient), here.now())
    return {"models": [_skill(each) for each in found]}


@router.get("/patients/{patient}/features", response_model=Page[schemas.Feature])
def list_features(here: Here, patient: PatientId, asked: Annotated[FeaturePaging, Query()]) -> Any:
    """Every value, also of sham and flagged blocks."""
    with here.store.reading() as connection:
        person = named_patient(connection, patient)
        return asked.page(listings.features(connection, person, asked.part(), asked.feature))


@router.get("/patients/{patient}/forecasts", response_model=Page[schemas.Forecast])
def list_forecasts(here: Here, patient: PatientId, asked: Annotated[ModelPaging, Query()]) -> Any:
    """The newest track of each model."""
    with here.store.reading() as connection:
        tracks = newest_tracks(connection, named_patient(connection, patient))
        chosen = _chosen(tracks, asked.model).values()
        return asked.page(listings.forecasts(connection, list(chosen), asked.part()))


@router.get("/patients/{patient}/windows", response_model=Page[schemas.Window])
def list_windows(here: Here, patient: PatientId, asked: Annotated[ModelPaging, Query()]) -> Any:
    """Runs of forecasts of raised risk, by their start."""
    with here.store.reading() as connection:
        tracks = newest_tracks(connection, named_patient(connection, patient))
        rows = [
            (Key(window.start, track), vars(window) | {"model": model})
            for model, track in _chosen(tracks, asked.model).items()
            for window in overview.windows(connection, track)
        ]
    return asked.page(asked.part().of(rows))


@router.get("/patients/{patient}/alerts", response_model=Page[schemas.Alert])
def list_alerts(here: Here, patient: PatientId, asked: Annotated[AlertPaging, Query()]) -> Any:
    """In the order in which they were raised."""
    with here.store.reading() as connection:
        person = named_patient(connection, patient)
        return asked.page(listings.alerts(connection, person, asked.part(), asked.unacknowledged))


@router.get("/patients/{patient}/blocks", response_model=Page[schemas.Block])
def list_blocks(here: Here, patient: PatientId, asked: Annotated[TimePaging, Query()]) -> Any:
    """Measured blocks, and those that were planned and gave no measurement."""
    with here.store.reading() as connection:
        person = named_patient(connection, patient)
        return asked.page(listings.all_blocks(connection, person, asked.part()))


@router.get("/patients/{patient}/blocks/{block}", response_model=schemas.Block)
def get_block(here: Here, patient: PatientId, block: RowId) -> Any:
    with here.store.reading() as connection:
        if found := listings.one_block(connection, named_patient(connection, patient), block):
            return found
    raise RefusalError(404, f"This patient has no block {block}.", "block")


@router.get("/patients/{patient}/diary", response_model=Page[schemas.Attack])
def list_attacks(here: Here, patient: PatientId, asked: Annotated[TimePaging, Query()]) -> Any:
    with here.store.reading() as connection:
        person = named_patient(connection, patient)
        attacks = load_diary(connection, person).attacks
    rows = ((Key(a.earliest, name=a.latest.isoformat()), attack_row(a, person)) for a in attacks)
    return asked.page(asked.part().of(rows))


def attack_row(attack: Attack, patient: Patient) -> dict[str, Any]:
    return attack._asdict() | {"onset": attack.onset(patient.zone)}


def _chosen(tracks: dict[str, int], model: str | None) -> dict[str, int]:
    if model is not None and model not in tracks:  # An empty list would pass for "no windows".
        known = ", ".join(tracks) or "none"
        raise RefusalError(404, f"It has issued no forecast. This patient has: {known}.", "model")
    return tracks if model is None else {model: tracks[model]}


def _standing(here: Here, name: str) -> overview.Standing:
    with here.store.reading() as connection:
        return overview.standing(connection, named_patient(connection, name), here.now())


def _risk(standing: overview.Standing) -> dict[str, Any]:
    return {
        "state": standing.state,
        "stale": standing.is_stale,
        "last_data": standing.last_data,
        "models": [
            (vars(risk.last) if risk.is_current else {})
            | {"model": risk.model, "state": risk.state, "held_back": risk.is_held_back}
            for risk in standing.risks
        ],
    }


def _skill(skill: overview.Skill) -> dict[str, Any]:
    found = skill.evaluation
    lead = _scores(found.lead) | {"n_attacks": skill.n_lead_attacks}
    more = {"verdict": found.verdict, "n_days": round(found.trials.n_days, 2), "lead": lead}
    return vars(skill) | vars(found) | _scores(found.scores) | more


def _scores(scores: "Scores") -> dict[str, Any]:
    named = scores._asdict().items()
    intervals = {name: None if each.value is None else each[1:] for name, each in named}
    return {name: each.value for name, each in named} | {"intervals": intervals}


def _patient(standing: overview.Standing, beds: Beds) -> dict[str, Any]:
    patient = standing.patient
    return {
        "patient": patient.id,
        "timezone": patient.zone.key,
        "simulated": patient.simulated,
        "risk": _risk(standing),
        "n_unacknowledged": standing.n_waiting,
        "daemon": beds.daemon,
        "bed": beds.by_patient.get(patient.id),
    }
