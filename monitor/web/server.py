"""Listen for browsers and programs. Run as a module, this is the daemon's dashboard process."""

import logging
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import uvicorn

from monitor.core import clock
from monitor.core.errors import DaemonError, InputError, StoreError
from monitor.core.settings.web import WebTable
from monitor.service.beds import Remote
from monitor.service.daemon.children import attach, greet
from monitor.service.token import current_token
from monitor.service.webhooks.site import Webhooks
from monitor.store.database import Store
from monitor.web.app import create_app
from monitor.web.station import Station

log = logging.getLogger("monitor.web")


class Server(NamedTuple):
    url: str
    is_alive: Callable[[], bool]


@contextmanager
def serving(
    home: Path, table: WebTable, webhooks: Webhooks, now: Callable[[], datetime] = clock.now
) -> Iterator[Server]:
    """Serve from a thread, which leaves signals to the caller."""
    certificate, key = table.tls_files(home) or (None, None)
    with _listen(table) as listener, closing(Store(home, prompt=True)) as store:
        current_token(home)
        config = uvicorn.Config(
            create_app(Station(home, store, Remote(home), webhooks, now), table),
            ssl_certfile=certificate,
            ssl_keyfile=key,
            log_config=None,
            access_log=False,  # Its lines would name patients.
            proxy_headers=False,
            server_header=False,
            lifespan="off",
            ws="none",
            timeout_keep_alive=30,
            timeout_graceful_shutdown=3,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        name = table.allowed_hosts[0] if table.is_everywhere else table.host
        host = f"[{name}]" if ":" in name else name
        url = f"{'https' if certificate else 'http'}://{host}:{listener.getsockname()[1]}"
        thread.start()
        log.info(
            "The dashboard is at %s/ (process %d). `excitability token` prints its token.",
            url,
            os.getpid(),
        )
        try:
            yield Server(url, thread.is_alive)
        finally:
            server.should_exit = True
            thread.join()


def _listen(table: WebTable) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in table.host else socket.AF_INET
        listener = socket.create_server((table.host, table.port), family=family)
    except OSError as error:
        why = (error.strerror or "").partition(" (while")[0]
        raise DaemonError(
            f"The dashboard cannot listen on {table.host}, port {table.port}: {why}. "
            "Give another --port, or change [web] in site.toml."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Else each answer waits 40 ms.
    return listener


def main() -> None:
    settings, nudged = attach()
    if sys.platform != "win32":
        os.nice(5)
    try:
        with serving(*settings) as server:
            while server.is_alive():
                greet(server.url)
                nudged.wait()
                nudged.clear()
    except (DaemonError, InputError, StoreError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
