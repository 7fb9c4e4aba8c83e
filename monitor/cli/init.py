"""`excitability init`."""

from typing import Annotated

import typer

from monitor.cli.options import AsJson, Home, home_folder, option
from monitor.cli.output import say, show, show_json
from monitor.core.clock import find_zone
from monitor.core.errors import InputError
from monitor.core.home import SITE_FILE


def init(
    context: typer.Context,
    simulated: Annotated[
        bool, typer.Option("--simulated", help="A virtual patient, `sim`, who needs no hardware.")
    ] = False,
    tms: Annotated[
        bool, typer.Option("--tms", help="With --simulated: under a coil, with a muscle.")
    ] = False,
    timezone: Annotated[
        str | None,
        option("--timezone", "ZONE", "Such as Europe/Amsterdam. Default: this computer's."),
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Write a commented site.toml for the daemon.

    That file lists the beds, their devices and their limits.
    """
    from importlib.resources import files

    if tms and not simulated:
        raise InputError("--tms needs --simulated. For a real TMS bed, see docs/site.md.")
    name = "simulated-tms.toml" if tms else "simulated.toml" if simulated else "site.toml"
    template = (files("monitor.service.daemon") / "templates" / name).read_text("utf-8")
    text = template.replace("{timezone}", find_zone(timezone).key)
    path = home_folder(context, home) / SITE_FILE
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if path.exists() and path.read_bytes() != text.encode():
        raise InputError(f"{path} exists, and is left as it is. Edit it, or give another --home.")
    path.touch(mode=0o600)
    path.write_bytes(text.encode())
    if as_json:
        show_json({"file": str(path)})
    else:
        show(str(path))
    if tms:
        from monitor.service.daemon.simulated import write_rest

        say(f"{write_rest(path.parent)} has the patient at rest, for `excitability calibrate`.")
        say("Next: `excitability run`; then, in another terminal,")
        say("`excitability threshold search --patient sim --operator YOUR-NAME`.")
    elif simulated:
        say("Next: `excitability run`; then, in another terminal,")
        say("`excitability arm --patient sim --operator YOUR-NAME --hours 1`.")
    else:
        say("Fill in the patient, the stimulator's port, the amplifier's stream, the target and")
        say("its size, and the responsible clinician's limits. Then run `excitability check`.")
