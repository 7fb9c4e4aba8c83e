"""The `[[webhooks]]` of `site.toml`. They are read apart from the beds, which a lab may lack."""

import os
import stat
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from monitor.alerts.endpoints import Endpoint, from_table
from monitor.core import clock
from monitor.core.errors import InputError
from monitor.core.home import SITE_FILE
from monitor.core.settings import loading as settings
from monitor.core.settings.site import SiteTable, WebhookTable


@dataclass(frozen=True)
class Webhooks:
    home: Path
    endpoints: tuple[Endpoint, ...]
    saved_at: datetime  # Of the file. A new endpoint gets no alert from before.

    def named(self, name: str | None) -> tuple[Endpoint, ...]:
        """Give the endpoint of that name, or all; never none."""
        path, names = self.home / SITE_FILE, [endpoint.name for endpoint in self.endpoints]
        if not names:
            raise InputError(
                f"{path}: there are no [[webhooks]]. Add one, with a name, a url and a secret, "
                "or give another --home."
            )
        if name is not None and name not in names:
            raise InputError(f"{path}: {settings.unknown('endpoint', name, names)}")
        return tuple(each for each in self.endpoints if name in (None, each.name))


def load_webhooks(home: Path, site: SiteTable | None = None) -> Webhooks:
    """Check the endpoints, and send nothing. A home folder without a site has none."""
    path, now = home / SITE_FILE, clock.now()
    if not path.is_file():
        return Webhooks(home, (), now)
    site = site or settings.checked(SiteTable, settings.read_toml(path), path)
    endpoints: dict[str, Endpoint] = {}
    for number, given in enumerate(site.webhooks, 1):
        where = f"{path}, webhook {number}"
        table = settings.checked(WebhookTable, given, where)
        if table.name in endpoints:
            raise InputError(
                f"{path}: two webhooks have name = {table.name!r}. Each needs its own."
            )
        try:
            endpoints[table.name] = from_table(table, home)
        except InputError as error:
            raise InputError(f"{where} ({table.name}): {error}") from None
    if endpoints and os.name == "posix" and path.stat().st_mode & stat.S_IWOTH:
        raise InputError(f"{path}: anybody could change where alerts go. Run `chmod o-w` on it.")
    saved_at = datetime.fromtimestamp(path.stat().st_mtime, UTC)
    return Webhooks(home.absolute(), tuple(endpoints.values()), min(saved_at, now))
