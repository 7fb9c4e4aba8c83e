"""`excitability serve`."""

import os
import time

import typer

from monitor.cli.options import Home, home_folder
from monitor.cli.output import say
from monitor.cli.run import Port, catch_signals


def serve(context: typer.Context, port: Port = None, home: Home = None) -> None:
    """Serve the dashboard and the API, and send alerts.

    It neither probes nor forecasts. `excitability run` does all of these.
    """
    should_end = catch_signals()

    from monitor.core.errors import DaemonError
    from monitor.core.home import SITE_FILE
    from monitor.core.settings import loading as settings
    from monitor.core.settings.site import SiteTable
    from monitor.service.daemon.control import require_owner
    from monitor.service.daemon.logs import logging_to
    from monitor.service.webhooks.sender import sending
    from monitor.service.webhooks.site import load_webhooks
    from monitor.web.server import serving

    folder = home_folder(context, home).absolute()
    require_owner(folder, "serve its dashboard")
    path = folder / SITE_FILE
    site = settings.checked(SiteTable, settings.read_toml(path) if path.exists() else {}, path)
    webhooks = load_webhooks(folder, site)
    os.umask(0o077)
    with (
        logging_to(say),
        serving(folder, site.web.on_port(port), webhooks) as server,
        sending(webhooks),
    ):
        while not should_end():
            if not server.is_alive():
                raise DaemonError("The web server has ended. The lines above may say why.")
            time.sleep(0.1)
