"""A simulated bed's other side: an emulator, and a virtual patient who answers over LSL."""

import json
import logging
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, replace
from logging.handlers import RotatingFileHandler
from pathlib import Path
from typing import Any

from monitor.core import clock
from monitor.core.errors import DaemonError, InputError
from monitor.core.home import SITE_FILE
from monitor.devices.amplifiers import lsl
from monitor.service.daemon.children import Child, attach, greet
from monitor.service.daemon.site import BedPlan, Site
from monitor.simulation.emulators import EMULATORS
from monitor.simulation.emulators.base import Output
from monitor.simulation.emulators.server import Server
from monitor.simulation.live import LivePatient
from monitor.simulation.outlet import Outlet
from monitor.simulation.scalp import LiveScalp
from monitor.store.archive import ArchiveWriter

_CHUNK_S, _SCALP_CHUNK_S = 0.04, 0.005  # Aiming at a phase needs fresh samples.
_REST_S = 65
_START_S = 60


@contextmanager
def with_devices(site: Site) -> Iterator[tuple[Site, list[Child]]]:
    """Set up LSL, and start the parts of a simulated site. Give the site with their addresses."""
    config = site.table.lsl_config
    lsl.configure(site.home / config if config else None, loopback=site.is_simulated)
    parts: list[Child] = []
    try:
        yield replace(site, beds=tuple(_start(site, bed, parts) for bed in site.beds)), parts
    finally:
        for part in parts:
            part.close()


def write_rest(home: Path) -> Path:
    """Record a minute of the virtual TMS patient at rest, to calibrate on."""
    path, patient = home / "rest" / "rest.vhdr", LiveScalp(0, 0)
    if not path.exists():
        layout = patient.labels[:-2], patient.sfreq, ()
        with closing(ArchiveWriter(home, "rest/rest.vhdr", *layout, None)) as writer:
            writer.begin(clock.now())
            for second in range(_REST_S):
                writer.append(patient.record(second + 1)[0][:, :-2].astype("float32"))
    return path


def _start(site: Site, bed: BedPlan, parts: list[Child]) -> BedPlan:
    if not site.is_simulated:
        return bed
    stream = f"{bed.table.amplifier.stream}-{secrets.token_hex(4)}"  # Other homes simulate too.
    emulated = bed.options and bed.options.model_dump(include={"driver", "model", "box"})
    if emulated and emulated["driver"] not in EMULATORS:
        raise InputError(
            f"{site.home / SITE_FILE}, bed {bed.patient.id}: the driver {emulated['driver']} has "
            'no emulator. Try it with mode = "bench".'
        )
    has_coil = bed.sequence.schedule.stimulus.kind == "magnetic"
    payload = emulated, has_coil, stream, site.home / f"emulator-{bed.patient.id}.log"
    parts.append(Child(__name__, payload))
    if not (address := parts[-1].await_greeting(_START_S)):
        raise DaemonError("The simulated devices did not start. The lines above say why.")
    amplifier = bed.table.amplifier.model_copy(update={"stream": stream})
    options = bed.options and bed.options.model_copy(update={"port": address})
    return replace(
        bed, table=bed.table.model_copy(update={"amplifier": amplifier}), options=options
    )


def _serve(emulated: dict[str, Any] | None, has_coil: bool, stream: str, witness: Path) -> None:
    lsl.configure(loopback=True)
    start_s, seed = time.monotonic(), secrets.randbits(32)
    patient = LiveScalp(start_s, seed) if has_coil else LivePatient(start_s, clock.now(), seed)
    outlet = Outlet(stream, patient.labels, patient.sfreq, triggers=patient.labels[-1:])
    file = RotatingFileHandler(witness, maxBytes=5_000_000, backupCount=1, delay=True)

    def on_pulse(output: Output) -> None:
        if isinstance(patient, LiveScalp):
            patient.stimulate(output.at_s, output.intensity)
        else:
            patient.stimulate(output.at_s)
        line = json.dumps({"time": clock.iso(clock.now()), **asdict(output)})
        file.emit(logging.makeLogRecord({"msg": line}))

    with ExitStack() as stack:
        address = "no stimulator"
        if emulated:
            emulator = EMULATORS[emulated.pop("driver")](on_pulse, **emulated)
            address = stack.enter_context(Server(emulator)).address
        greet(address)
        while True:
            time.sleep(_SCALP_CHUNK_S if has_coil else _CHUNK_S)
            microvolts, last_s = patient.record(time.monotonic())
            outlet.push(microvolts, time.monotonic() - last_s)


if __name__ == "__main__":
    _serve(*attach()[0])
