"""`excitability run`."""

import os
import signal
from collections.abc import Callable
from typing import Annotated

import typer

from monitor.cli.options import Home, home_folder
from monitor.cli.output import say

Port = Annotated[
    int | None,
    typer.Option(
        min=0,
        max=65535,
        metavar="N",
        show_default=False,
        help="The dashboard's port; 0 for any that is free. Default: the site's, else 8750.",
    ),
]


def run(context: typer.Context, port: Port = None, home: Home = None) -> None:
    """Run the daemon and its dashboard.

    Every bed starts disarmed. Ctrl-C or SIGTERM disarms the stimulators and ends it.
    """
    should_end = catch_signals()

    from monitor.core.clock import Clock
    from monitor.service.daemon.children import kept_running
    from monitor.service.daemon.logs import logging_to
    from monitor.service.daemon.main import Daemon, only_daemon
    from monitor.service.daemon.site import load_site

    site = load_site(home_folder(context, home).absolute())
    os.umask(0o077)
    # It has a process of its own, so that no pulse waits for a page.
    settings = site.home, site.table.web.on_port(port), site.webhooks
    dashboard = kept_running("dashboard", "monitor.web.server", settings)
    with only_daemon(site.home), logging_to(say, site.home):
        Daemon(site, Clock()).run(should_end, dashboard)


def catch_signals() -> Callable[[], bool]:
    """Give a function that tells whether the process has been asked to end."""
    caught: list[int] = []
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # nohup
            signal.signal(number, lambda number, frame: caught.append(number))
    return lambda: bool(caught)
