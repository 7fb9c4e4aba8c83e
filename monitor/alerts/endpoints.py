"""A consumer's address and keys, checked. No error repeats a URL or a secret."""

import base64
import ipaddress
import secrets
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import httpx

from monitor.alerts.messages import ALERT_TYPES
from monitor.core.errors import InputError
from monitor.core.settings.loading import unknown
from monitor.core.settings.site import WebhookTable

_PREFIX = "whsec_"
_KEY_BYTES = range(24, 65)


@dataclass(frozen=True)
class Endpoint:
    name: str
    url: str = field(repr=False)  # It may hold a token.
    keys: tuple[bytes, ...] = field(repr=False)
    events: tuple[str, ...] = tuple(ALERT_TYPES)
    timeout_s: float = WebhookTable.model_fields["timeout_s"].default
    heartbeat_s: float | None = None
    ca_file: Path | None = None

    @property
    def is_loopback(self) -> bool:
        return _is_loopback(httpx.URL(self.url).host)

    @property
    def is_encrypted(self) -> bool:
        return httpx.URL(self.url).scheme == "https"

    def trust(self) -> ssl.SSLContext:
        """Trust the site's own CA alone if it names one; else the system's and Mozilla's."""
        if self.ca_file:
            return ssl.create_default_context(cafile=self.ca_file)
        context = httpx.create_ssl_context(trust_env=False)
        context.load_default_certs()
        return context


def from_table(table: WebhookTable, home: Path) -> Endpoint:
    remedy = "Use https://, or set allow_http = true."
    url = check_url(table.url.get_secret_value(), "url", None if table.allow_http else remedy)
    given = {"secret": table.secret, "old_secret": table.old_secret}
    keys = [read_secret(s.get_secret_value(), key) for key, s in given.items() if s is not None]
    events = tuple(ALERT_TYPES) if table.events is None else table.events
    for event in (event for event in events if event not in ALERT_TYPES):
        if "heartbeat" in event:
            raise InputError("events: the heartbeat is not listed here. Set heartbeat_s.")
        raise InputError(f"events: {unknown('event', event, list(ALERT_TYPES))}")
    if not events and not table.heartbeat_s:
        raise InputError("events is empty, so nothing would be sent. Leave it out to send all.")
    ca_file = (home / table.ca_file).absolute() if table.ca_file else None
    timing = table.timeout_s, table.heartbeat_s
    endpoint = Endpoint(table.name, url, tuple(keys), events, *timing, ca_file)
    if ca_file:
        try:
            endpoint.trust()
        except (OSError, ValueError):
            raise InputError(
                f"ca_file: {ca_file} cannot be read as certificates. Name a PEM file."
            ) from None
    return endpoint


def check_url(text: str, key: str, remedy_for_http: str | None) -> str:
    """Refuse plain HTTP to another computer, unless there is no `remedy_for_http`."""
    url = None
    with suppress(httpx.InvalidURL, ValueError):
        parsed = httpx.URL(text)
        is_port = parsed.port is None or 0 < parsed.port < 2**16
        if parsed.scheme in ("http", "https") and parsed.host and is_port and " " not in text:
            url = parsed
    if url is None:
        raise InputError(
            f"{key} is not a web address. Write it like https://alerts.example.org/hook or "
            "http://127.0.0.1:8765/, without spaces."
        )
    if url.scheme == "http" and remedy_for_http and not _is_loopback(url.host):
        raise InputError(
            f"{key} is plain HTTP to another computer, so others could read the alerts. "
            f"{remedy_for_http}"
        )
    return text


def read_secret(text: str, key: str) -> bytes:
    """Give the key: the secret's decoded bytes. Its prefix and padding may be left out."""
    encoded = text.strip().removeprefix(_PREFIX).rstrip("=")
    with suppress(ValueError):
        decoded = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
        if len(decoded) in _KEY_BYTES:
            return decoded
    raise InputError(
        f"{key} must be {_PREFIX} and the base64 of {_KEY_BYTES[0]} to {_KEY_BYTES[-1]} random "
        "bytes. `excitability webhooks secret` makes one."
    )


def new_secret() -> str:
    return _PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
