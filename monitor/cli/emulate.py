"""`excitability emulate`."""

import json
import math
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Annotated, Any

import typer

from monitor.cli.options import UnusedHome, option
from monitor.cli.output import say
from monitor.core.errors import InputError

if TYPE_CHECKING:
    from monitor.simulation.emulators import Output


def emulate(
    driver: Annotated[
        str,
        typer.Argument(
            metavar="DRIVER",
            help="magstim, magventure, pulsepal, stimjim or ttl; or neurone, an amplifier.",
        ),
    ],
    options: Annotated[
        list[str] | None,
        option("--option", "KEY=VALUE", "Such as model=rapid. May be repeated."),
    ] = None,
    fault: Annotated[
        str | None, option("--fault", "NAME", "Misbehave: silence, unplug, dud and others.")
    ] = None,
    after: Annotated[
        int | None, option("--after", "N", "Start the fault after N pulses, not at once.")
    ] = None,
    socket: Annotated[
        bool, typer.Option("--socket", help="Serve on a local TCP port, not a pseudo-terminal.")
    ] = False,
    trigger: Annotated[
        str | None,
        option("--trigger", "BOX", "Wire a trigger box to a TMS unit. Its port is printed second."),
    ] = None,
    home: UnusedHome = None,
) -> None:
    """Stand in for a stimulator or an amplifier until Ctrl-C.

    Prints the port to connect to, then a line of JSON for each stimulus.
    """
    from itertools import count
    from queue import Empty, SimpleQueue

    from monitor.core.settings.loading import unknown
    from monitor.simulation.emulators import EMULATORS, Server
    from monitor.simulation.emulators.ttl import TriggerBox

    if driver == "neurone":
        if after is not None or socket or trigger:
            raise InputError("--after, --socket and --trigger are for stimulators.")
        _emulate_neurone(options or [], fault)
        return
    if driver not in EMULATORS:
        raise InputError(unknown("driver", driver, [*EMULATORS, "neurone"]))
    if trigger and driver not in ("magstim", "magventure"):
        raise InputError("--trigger is for magstim and magventure.")
    kind = EMULATORS[driver]
    if fault is not None and fault not in kind.faults:
        raise InputError(unknown("fault", fault, list(kind.faults)))
    if after is not None and (fault is None or after < 0):
        raise InputError("--after takes a number of pulses from 0 up, and needs --fault.")

    # Printed from this thread, so that a slow reader cannot hold up the device. None ends it.
    outputs: SimpleQueue[Output | None] = SimpleQueue()
    pulses = count(1)

    def on_pulse(output: "Output") -> None:
        outputs.put(output)
        if fault and next(pulses) == after:
            server.inject(fault)

    server = Server(kind(on_pulse, **_read_options(kind, options or [])), socket=socket)
    box = None
    if trigger:
        wired = _read_options(TriggerBox, [f"box={trigger}"])
        box = Server(TriggerBox(lambda _: server.edge(), **wired), socket=socket)
    with _on_interrupt(lambda: outputs.put(None)):
        with server, box or nullcontext():
            if fault and not after:
                server.inject(fault)
            print(server.address, flush=True)
            if box:
                print(box.address, flush=True)
            wiring = f", with a {trigger} on {box.address}" if box else ""
            say(f"Emulating {driver} on {server.address}{wiring}. Press Ctrl-C to stop.")
            while server.serving:
                try:
                    output = outputs.get(timeout=0.5)  # On Windows no signal ends a wait.
                except Empty:
                    continue
                if output is None:
                    break
                _print(output)
        while not outputs.empty():
            if late := outputs.get():
                _print(late)


def _emulate_neurone(pairs: list[str], fault: str | None) -> None:
    from contextlib import closing
    from threading import Event

    from monitor.simulation.emulators.neurone import LABELS, LOOPBACK, NeurOne, Sender, resting

    given = _read_options(NeurOne, pairs, port=int, join_port=int)
    port, join_port = given.pop("port", 50000), given.pop("join_port", 5050)
    amplifier, ended = NeurOne(resting(), **given), Event()
    if fault:
        amplifier.inject(fault)
    with closing(Sender(amplifier, port, join_port)) as sender, _on_interrupt(ended.set):
        print(f"{LOOPBACK}:{sender.join_port}", flush=True)
        inputs = ", ".join(f'{number} = "{name}"' for number, name in enumerate(LABELS, 1))
        say(
            f'Emulating a NeurOne. Press Ctrl-C to stop. A bed with mode = "bench" takes:\n'
            f'[beds.amplifier]\ndriver = "neurone"\nhost = "{LOOPBACK}"\nport = {port}\n'
            f"join_port = {sender.join_port}\nnv_per_count = {amplifier.nv_per_count:g}\n"
            f"inputs = {{ {inputs} }}"
        )
        sender.serve(lambda: not ended.is_set())


def _read_options(kind: type[Any], pairs: list[str], **further: type) -> dict[str, Any]:
    """Convert each KEY=VALUE to the type that the emulator's constructor declares for it."""
    from typing import get_args, get_type_hints

    from pydantic import TypeAdapter, ValidationError

    from monitor.core.settings.loading import unknown

    hints = get_type_hints(kind.__init__)
    types = {key: hints[key] for key in kind.__init__.__kwdefaults__} | further
    values = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if key not in types:
            raise InputError(unknown("option", key, list(types)))
        if not equals:
            raise InputError(f"--option {key} has no value. Write {key}=VALUE.")
        absent = text.lower() == "none" and type(None) in get_args(types[key])
        try:
            values[key] = None if absent else TypeAdapter(types[key]).validate_python(text)
        except ValidationError as error:
            raise InputError(f"--option {pair}: {error.errors()[0]['msg']}.") from None
    return values


@contextmanager
def _on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    numbers = signal.SIGINT, signal.SIGTERM
    before = {number: signal.signal(number, lambda *_: action()) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _print(output: "Output") -> None:
    # JSON has no infinity, so a level that stays has a duration of null.
    phases = [[level, None if math.isinf(us) else us] for level, us in output.phases]
    print(json.dumps(vars(output) | {"phases": phases}, allow_nan=False), flush=True)
