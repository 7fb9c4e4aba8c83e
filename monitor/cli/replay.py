"""`excitability replay`."""

import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from monitor.cli.options import Unit, UnusedHome
from monitor.cli.output import say, show
from monitor.core.errors import InputError


def replay(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording.")],
    stream: Annotated[
        str, typer.Option("--stream", metavar="NAME", help="The LSL stream's name.")
    ] = "replay",
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    unit: Unit = None,
    home: UnusedHome = None,
) -> None:
    """Play a recording over LSL, in place of an amplifier.

    Only a bed with mode = "bench" accepts it. Prints the stream's name, and plays until Ctrl-C.
    """
    from monitor.core.clock import Clock
    from monitor.core.settings.site import check_stream_name
    from monitor.devices.amplifiers import lsl
    from monitor.recordings.formats.readers import open_recording
    from monitor.service.replay import Replay

    try:
        check_stream_name(stream)
    except ValueError as error:
        raise InputError(f"--stream {error}.") from None
    lsl.configure()
    player = Replay(open_recording(file), stream, unit)
    channels = f"{len(player.selection.names)} channels at {player.selection.sfreq:g} Hz, in uV"
    say(f"Playing {channels}, with its markers in {player.marker_stream!r}. Ctrl-C ends it.")
    show(stream, flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        player.play(Clock(), loop=loop)
