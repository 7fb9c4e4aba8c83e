"""Put the API and the dashboard together, behind their guard."""

from fastapi import FastAPI
from starlette.responses import JSONResponse

from monitor.core.settings.web import WebTable
from monitor.core.version import __version__
from monitor.web import actions, api, health, login, pages, problems
from monitor.web.guard import Guard
from monitor.web.station import Station

_DESCRIPTION = (
    "Features, forecasts, alerts, blocks and diaries, by pseudonymous patient. It can stop "
    "stimulation, and cannot start it. This is research software, not a medical device."
)


def create_app(station: Station, table: WebTable) -> FastAPI:
    app = FastAPI(
        title="excitability-monitor",
        description=_DESCRIPTION,
        version=__version__,
        docs_url=None,  # Both viewers load their scripts from the internet.
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.station = station
    for module in (api, actions, health, login, pages):
        app.include_router(module.router)
    app.add_route("/api/v1/openapi.json", lambda _: JSONResponse(app.openapi()))
    for kind in problems.HANDLED:
        app.add_exception_handler(kind, problems.handle)
    app.add_middleware(Guard, station=station, hosts=table.host_names)
    return app
