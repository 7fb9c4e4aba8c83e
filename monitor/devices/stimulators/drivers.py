"""The stimulator drivers, by the name that `site.toml` gives."""

from typing import Any

from monitor.devices.stimulators.magstim import Magstim
from monitor.devices.stimulators.magventure import MagVenture
from monitor.devices.stimulators.pulsepal import PulsePal
from monitor.devices.stimulators.stimjim import StimJim
from monitor.devices.stimulators.stimulator import Stimulator
from monitor.devices.stimulators.ttl import TriggerBox

DRIVERS: dict[str, type[Stimulator[Any]]] = {
    "magstim": Magstim,
    "magventure": MagVenture,
    "pulsepal": PulsePal,
    "stimjim": StimJim,
    "ttl": TriggerBox,
}
