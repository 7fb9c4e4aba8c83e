"""The dashboard's pages. A page refreshes itself by asking for its own address again."""

from datetime import datetime, timedelta
from typing import Annotated, Any
from urllib.parse import quote

import sqlalchemy as sa
from fastapi import APIRouter, Query, Request
from pydantic import NaiveDatetime
from starlette.responses import HTMLResponse, JSONResponse, Response

from monitor.core.clock import to_utc
from monitor.core.errors import StoreError
from monitor.core.measurement import Flag
from monitor.plots.analyses import Facts, drawable, png
from monitor.plots.block import response_figure, spectra_figure
from monitor.plots.history import history_figure
from monitor.service import overview
from monitor.service.history import load_history
from monitor.store import history, listings
from monitor.store.blocks import load_preview
from monitor.store.details import detail_names, load_details
from monitor.store.diaries import load_diary
from monitor.store.patients import Patient
from monitor.web.paging import TimePaging
from monitor.web.rendering import MEDIA_TYPES, assets, render
from monitor.web.station import Here, PatientId, RefusalError, RowId, named_patient

router = APIRouter(include_in_schema=False)
_ROWS, _BLOCKS_A_PAGE = 8, 50
_Edge = Annotated[NaiveDatetime | None, Query(gt=datetime(1900, 1, 1), lt=datetime(2200, 1, 1))]


@router.get("/static/{name}")
async def static(name: str) -> Response:
    if name not in assets():
        raise RefusalError(404, "There is no such file.", "path")
    kind = MEDIA_TYPES[name[name.rindex(".") :]]
    return Response(assets()[name], 200, {"cache-control": "max-age=31536000, immutable"}, kind)


@router.get("/")
def ward(here: Here, request: Request) -> Response:
    """Without the store it still shows the beds, and their stop buttons."""
    beds, standings, alerts, has_store = here.remote.beds(), {}, {}, True
    try:
        with here.store.reading() as connection:
            for each in overview.standings(connection, here.now()):
                newest = listings.alerts(connection, each.patient, listings.newest(1), True)
                standings[each.patient.id], alerts[each.patient.id] = each, _rows(newest)
    except StoreError:
        standings, has_store = {}, False
    # The order never follows the risk, so that no button moves under a finger.
    names = list(dict.fromkeys([*beds.by_patient, *standings]))
    facts = {"names": names, "standings": standings, "alerts": alerts, "has_store": has_store}
    return _page(here, request, "ward", **facts)


@router.get("/patients/{patient}")
def patient_page(here: Here, request: Request, patient: PatientId) -> Response:
    few = listings.newest(_ROWS)
    with here.store.reading() as connection:
        person = named_patient(connection, patient)
        standing = overview.standing(connection, person, here.now())
        attacks = load_diary(connection, person).attacks
        issued = [(risk.track, risk.last.end.timestamp()) for risk in standing.risks]
        facts = {
            "waiting": _rows(listings.alerts(connection, person, few, True)),
            "alerts": _rows(listings.alerts(connection, person, few, False)),
            "blocks": _rows(listings.all_blocks(connection, person, few)),
            "scored": hash((*issued, *attacks)),
            "stored": history.last_stored(connection, person),
        }
    return _page(
        here, request, "patient", patient=person, standing=standing, attacks=attacks, **facts
    )


@router.get("/patients/{patient}/figure")
def figure(
    here: Here,
    patient: PatientId,
    start: _Edge = None,
    end: _Edge = None,
    days: Annotated[int | None, Query(ge=1, le=3660)] = None,
    feature: str | None = None,
) -> Response:
    """Draw the last `days`, or from `start` to `end` on the patient's clock, or everything."""
    with here.store.reading() as connection:
        person, span = named_patient(connection, patient), None
        if start and end:
            first = to_utc(start, person.zone)
            span = first, max(to_utc(end, person.zone), first + timedelta(minutes=1))
        record = load_history(
            connection, person, here.now(), span, timedelta(days) if days else None
        )
    return JSONResponse(history_figure(record, feature))


@router.get("/patients/{patient}/skill")
def skill(here: Here, patient: PatientId) -> Response:
    """It is slow to work out, so the page asks for it apart."""
    with here.store.reading() as connection:
        found = overview.skill(connection, named_patient(connection, patient), here.now())
    return HTMLResponse(render("skill", skill=found))


@router.get("/patients/{patient}/report")
def report(here: Here, patient: PatientId) -> Response:
    # It loads the whole pipeline, and a server that starts again must soon have its stop button.
    from monitor.web.report import report_html

    with here.store.reading() as connection:
        person, now = named_patient(connection, patient), here.now()
        text = report_html(connection, person, now)
    name = quote(f"{person.id}-{now.astimezone(person.zone).date()}.html", safe="")
    return HTMLResponse(text, 200, {"content-disposition": f"attachment; filename*=UTF-8''{name}"})


@router.get("/patients/{patient}/blocks")
def blocks_page(
    here: Here, request: Request, patient: PatientId, cursor: str | None = None
) -> Response:
    asked = TimePaging.model_construct(limit=_BLOCKS_A_PAGE, cursor=cursor, order="newest")
    with here.store.reading() as connection:
        person = named_patient(connection, patient)
        page = asked.page(listings.all_blocks(connection, person, asked.part()))
    return _page(here, request, "blocks", patient=person, blocks=page["items"], older=page["next"])


@router.get("/patients/{patient}/blocks/{block}")
def block_page(here: Here, request: Request, patient: PatientId, block: RowId) -> Response:
    with here.store.reading() as connection:
        person = named_patient(connection, patient)
        row = _named_block(connection, person, block)
        drawings = drawable({*detail_names(connection, block), *row["quality"]})
        preview, around = load_preview(connection, block), listings.neighbours(connection, row)
    figures, unit = {}, "units" if Flag.UNCALIBRATED in row["flags"] else "µV"
    if preview and preview.response:
        figures["response"] = response_figure(preview, unit)
    if preview:
        figures["spectra"] = spectra_figure(preview, unit)
    facts = {"block": row, "preview": preview, "figures": figures, "around": around}
    return _page(here, request, "block", patient=person, drawings=drawings, **facts)


@router.get("/patients/{patient}/blocks/{block}/figures/{name}.png")
def block_figure(here: Here, patient: PatientId, block: RowId, name: str) -> Response:
    with here.store.reading() as connection:
        row = _named_block(connection, named_patient(connection, patient), block)
        facts = Facts(load_details(connection, block), row["quality"])
    if name not in drawable({*facts.details, *facts.quality}):
        raise RefusalError(404, "This block has no such figure.", "name")
    return Response(png(name, facts), media_type="image/png")


def _named_block(connection: sa.Connection, patient: Patient, block: int) -> dict[str, Any]:
    if not (row := listings.one_block(connection, patient, block)):
        detail = f"This patient has no block {block}. It may have been measured again."
        raise RefusalError(404, detail, "block")
    return row


def _rows(keyed: listings.Keyed) -> list[dict[str, Any]]:
    return [row for _, row in keyed]


def _page(here: Here, request: Request, page: str, **facts: Any) -> Response:
    now, caller = here.now(), request.state.caller
    response = HTMLResponse(render(page, now=now, caller=caller, beds=here.remote.beds(), **facts))
    if not request.state.access.has_bearer(request):  # An open page stays logged in.
        request.state.access.log_in(request, response, caller, now)
    return response
