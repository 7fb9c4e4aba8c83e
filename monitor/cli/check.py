"""`excitability check`."""

import typer

from monitor.cli.options import AsJson, Home, home_folder
from monitor.cli.output import say, show_json, show_table


def check(context: typer.Context, as_json: AsJson = False, home: Home = None) -> None:
    """Test site.toml, the stimulators and the EEG.

    No pulse is given, and no webhook is sent.
    """
    from monitor.core.clock import Clock
    from monitor.service.daemon import control
    from monitor.service.daemon.checking import check_site
    from monitor.service.daemon.logs import logging_to
    from monitor.service.daemon.simulated import with_devices
    from monitor.service.daemon.site import load_site

    site = load_site(home_folder(context, home))
    try:
        taken = bool(control.ask(site.home, {"command": "status"})) and not site.is_simulated
    except control.NotRunningError:
        taken = False
    with logging_to(say), with_devices(site) as (ready, _):
        checks = list(check_site(ready, Clock(), ports_are_taken=taken))
    passed = all(each.state != "failed" for each in checks)
    if as_json:
        show_json({"ok": passed, "checks": [each._asdict() for each in checks]})
    else:
        rows = [(each.patient or "-", *each[1:]) for each in checks]
        show_table(("Patient", "Part", "State", "Detail"), rows)
        say(f"{'Passed' if passed else 'Failed'}. No command to fire was sent.")
    raise typer.Exit(0 if passed else 1)
