"""`excitability override`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from monitor.cli.options import AsJson, Home, PatientId, known_patient, option
from monitor.cli.output import say, show, show_json
from monitor.core.text import listing

if TYPE_CHECKING:
    from monitor.core.settings.schedule import Schedule

_ITEM = "A component (2.5), a pulse (17) or a channel (C3) to {}. May be repeated."


def override(
    context: typer.Context,
    patient: PatientId,
    block: Annotated[
        int, option("--block", "N", "The block's number, as `export blocks` and its page have it.")
    ],
    remove: Annotated[list[str] | None, option("--remove", "ITEM", _ITEM.format("remove"))] = None,
    keep: Annotated[list[str] | None, option("--keep", "ITEM", _ITEM.format("keep"))] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Forget earlier overrides.")] = False,
    schedule: Annotated[
        str | None, option("--schedule", "NAME", "Its schedule's file, if that is your own.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Show what ICA cleaning removed from a block, or overrule it.

    With --remove, --keep or --reset, the block is measured again.
    """
    from monitor.core.clock import now
    from monitor.core.home import SITE_FILE
    from monitor.service.overriding import Wishes, override_block, stored_block
    from monitor.service.pipeline import load_schedule

    store, person = known_patient(context, home, patient)

    def schedule_named(name: str, site: str | None) -> "Schedule":
        if not schedule and (store.path.parent / SITE_FILE).is_file():
            from monitor.service.daemon.site import load_site

            for bed in load_site(store.path.parent).beds:
                if (bed.patient.id, bed.sequence.schedule.name) == (person.id, name):
                    return bed.sequence.schedule
        return load_schedule(schedule or name, site=site)

    if remove or keep or reset:
        wishes = Wishes(remove or (), keep or (), reset)
        block = override_block(store, person, block, wishes, schedule_named, now())
        say(f"Measured again, and stored as block {block}.")
    with store.reading() as connection:
        row = stored_block(connection, person, block)
    removed = {
        key: row.quality.get(key) for key in ("components", "bad_channels", "rejected_trials")
    }
    if as_json:
        show_json({"patient": person.id, "block": block, "flags": row.flags} | removed)
    else:
        show_removed(row.quality)


def show_removed(quality: dict[str, Any], indent: str = "") -> None:
    components = quality.get("components", ())
    lists = {
        "Components removed": {c["component"]: c["reason"] for c in components if c["removed"]},
        "Components kept": {c["component"]: c["reason"] for c in components if not c["removed"]},
        "Channels " + ("interpolated" if quality.get("repaired") else "left out"): quality.get(
            "bad_channels"
        ),
        "Pulses rejected": quality.get("rejected_trials"),
    }
    for title, reasons in lists.items():
        if reasons or title == "Components removed":
            items = [f"{name} ({why})" for name, why in (reasons or {}).items()]
            show(f"{indent}{title}: {listing(items, 200) or 'none'}")
