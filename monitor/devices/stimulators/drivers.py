"""The stimulator drivers, by the name that `site.toml` gives."""

from pkgutil import resolve_name
from typing import Any

from monitor.devices.stimulators.stimulator import Stimulator

# A bed's `stimulator.driver`, then a module of this folder and the class in it.
_TABLE = {
    "magstim": "magstim:Magstim",
    "magventure": "magventure:MagVenture",
    "pulsepal": "pulsepal:PulsePal",
    "stimjim": "stimjim:StimJim",
    "ttl": "ttl:TriggerBox",
}
DRIVERS: dict[str, type[Stimulator[Any]]] = {
    name: resolve_name(f"{__package__}.{place}") for name, place in _TABLE.items()
}
