"""The `[web]` table of `site.toml`: where the dashboard and the API listen."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictBool, model_validator

from monitor.core.errors import InputError
from monitor.core.home import SITE_FILE
from monitor.core.settings.loading import Settings


def _host_name(name: str) -> str:
    try:
        return str(ipaddress.ip_address(name))
    except ValueError:
        if re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}", name, re.ASCII):
            return name.lower()
    raise ValueError(f"must be a host's name or address, with no scheme or port; got {name!r}")


_Host = Annotated[str, AfterValidator(_host_name)]


class WebTable(Settings):
    host: _Host = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535, strict=True)] = 8750
    allowed_hosts: tuple[_Host, ...] = ()
    tls_certificate: str | None = None
    tls_key: str | None = None
    allow_plain_http: StrictBool = False

    @model_validator(mode="after")
    def _is_private(self) -> Self:
        if self.tls_key and not self.tls_certificate:
            raise ValueError("tls_key needs tls_certificate")
        if not (self._is_loopback or self.tls_certificate or self.allow_plain_http):
            raise ValueError(
                f"host = {self.host!r} would send the token and patients' data over the network "
                "unencrypted. Give tls_certificate and tls_key, or set allow_plain_http = true"
            )
        if self.is_everywhere and not self.allowed_hosts:
            raise ValueError(
                f"host = {self.host!r} needs allowed_hosts: the names that browsers will use"
            )
        return self

    @property
    def is_everywhere(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def host_names(self) -> set[str]:
        """Give what a request's Host header may name."""
        own = [] if self.is_everywhere else [self.host]
        return {"localhost", "127.0.0.1", "::1", *own, *self.allowed_hosts}

    @property
    def _is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def on_port(self, port: int | None) -> Self:
        return self if port is None else self.model_copy(update={"port": port})

    def tls_files(self, home: Path) -> tuple[Path, Path] | None:
        """Give the certificate and its key, once they have been seen to work together."""
        if not self.tls_certificate:
            return None
        import ssl

        files = home / self.tls_certificate, home / (self.tls_key or self.tls_certificate)
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(*files, password="")
        except (OSError, ValueError) as error:
            why = "they do not fit" if isinstance(error, ssl.SSLError) else "one cannot be read"
            raise InputError(
                f"{home / SITE_FILE}: web.tls_certificate and web.tls_key: {why}. {files[0]} must "
                f"be a PEM certificate, and {files[1]} its PEM key, without a password."
            ) from None
        return files
