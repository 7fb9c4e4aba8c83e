"""How the pages put things."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from monitor.core.forecast import STATE_WORDS, State
from monitor.core.measurement import CORE_FEATURES, FLAG_MEANINGS, Value
from monitor.service.overview import Risk, Standing

_BASES = {"diary": "the diary alone", "probing": "probing", "diary+probing": "diary and probing"}
_NOT_LOW = "This does not mean low risk."


class Verdict(NamedTuple):
    look: str  # "raised", "above", "calm" or "unknown".
    headline: str
    detail: str
    model: str = ""


def verdicts(standing: Standing) -> list[Verdict]:
    nothing = Verdict("unknown", "No forecast yet", f"None has been issued. {_NOT_LOW}")
    return [_verdict(risk, standing) for risk in standing.risks] or [nothing]


def looks(standings: Iterable[Standing]) -> Counter[str]:
    """Count patients by the gravest of their verdicts."""
    ranked = "raised", "above", "unknown", "calm"
    return Counter(min((v.look for v in verdicts(each)), key=ranked.index) for each in standings)


def _verdict(risk: Risk, standing: Standing) -> Verdict:
    last, zone = risk.last, standing.patient.zone
    if not risk.is_current:
        detail = f"The last was for {moment(last.time, zone)}. {_NOT_LOW}"
        return Verdict("unknown", "No current forecast", detail, risk.model)
    if last.probability is None:
        return Verdict("unknown", STATE_WORDS[last.state].capitalize(), _NOT_LOW, risk.model)
    detail = (
        f"{percent(last.probability)} {horizon(last.time, last.end, zone)}; usually "
        f"{percent(last.base_rate)}. From {_BASES.get(last.basis or '', last.basis)}."
    )
    if last.state is State.RAISED:
        return Verdict("raised", "Risk raised", detail, risk.model)
    if risk.is_held_back:
        detail += " The budget for time in warning keeps a window from opening."
        return Verdict("above", "Risk above usual", detail, risk.model)
    if standing.is_stale and standing.last_data:
        return Verdict("unknown", "Data are stale", f"Not raised: {detail}", risk.model)
    return Verdict("calm", "Risk not raised", detail, risk.model)


def alert(row: dict[str, Any]) -> tuple[str, str]:
    """Give a headline and a detail."""
    data = row["data"]
    chance = f"{percent(data.get('probability'))}; usually {percent(data.get('base_rate'))}."
    match row["type"]:
        case "risk_window.opened":
            return "Risk window opened", f"{data.get('model')}: {chance}"
        case "risk_window.closed" if data.get("state") == State.NOT_RAISED:
            return "Risk window closed", f"{data.get('model')}: {chance}"
        case "risk_window.closed":
            return "Risk window ended without a forecast", "Risk is unknown. This is no all-clear."
        case "baseline.changed":
            way = {"up": "risen", "down": "fallen"}.get(data.get("direction"), "moved")
            name = feature(data.get("feature", "A feature"))
            return "Change from baseline", f"{name} has {way}. This is a change, not a forecast."
        case "data.stale":
            return "Data went stale", f"The newest value is too old for {data.get('model')}."
    known = {"probing.disarmed": "Stimulation stopped", "device.fault": "Stimulator fault"}
    headline = known.get(row["type"], row["type"].replace(".", " ").capitalize())
    return headline, data.get("reason", "")


def moment(when: date | datetime | str, zone: ZoneInfo, form: str = "full") -> str:
    """Write a time on the patient's clock. In an hour that repeats, it gets its offset."""
    when = datetime.fromisoformat(when) if isinstance(when, str) else when
    if not isinstance(when, datetime):
        return f"{when:%a} {when.day} {when:%b %Y}, time unknown"
    local = when.astimezone(zone)
    repeats = local.utcoffset() != local.replace(fold=1 - local.fold).utcoffset()
    clock = f"{local:%H:%M}" + f":{local:%S}" * (form == "exact") + f" {local:%z}" * repeats
    return clock if form == "clock" else f"{local:%a} {local.day} {local:%b %Y}, {clock}"


def near(when: datetime | str, zone: ZoneInfo, now: datetime) -> str:
    """Leave out the date if it is today's."""
    when = datetime.fromisoformat(when) if isinstance(when, str) else when
    is_today = when.astimezone(zone).date() == now.astimezone(zone).date()
    return moment(when, zone, "clock" if is_today else "full")


def horizon(start: datetime, end: datetime, zone: ZoneInfo) -> str:
    if end - start > timedelta(hours=12):
        local = (start + (end - start) / 2).astimezone(zone)
        return f"on {local:%a} {local.day} {local:%b}"
    return f"from {moment(start, zone, 'clock')} to {moment(end, zone, 'clock')}"


def age(when: datetime, now: datetime) -> str:
    minutes = (now - when) // timedelta(minutes=1)
    if minutes < -5:
        return "dated in the future"
    if minutes < 120:
        return f"{minutes} min ago" if minutes > 0 else "under a minute ago"
    return f"{minutes // 60} h ago" if minutes < 48 * 60 else f"{minutes // 1440} days ago"


def percent(share: float | None) -> str:
    if share is None:
        return "unknown"
    figure = "under 0.1" if share < 0.001 else "over 99" if share > 0.99 else f"{100 * share:.2g}"
    return f"{figure}\N{NO-BREAK SPACE}%"


def estimate(figures: tuple[float | None, float | None, float | None], style: str) -> str:
    """Write a score and its interval."""
    if None in figures:
        return "–"
    value, low, high = (
        format(each, f"z{style}").replace("-", "\N{MINUS SIGN}") for each in figures
    )
    return f"{value} ({low.rstrip('%')} to {high.rstrip('%')})".replace("%", "\N{NO-BREAK SPACE}%")


def feature(name: str) -> str:
    return CORE_FEATURES.get(name, name)


def number(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:.3f}" if 0.001 <= abs(value) < 100 else f"{value:.4g}"


def with_error(value: Value | None) -> str:
    if value is None or value.value is None:
        return "–"
    return number(value.value) + f" ±\N{NO-BREAK SPACE}{number(value.se)}" * (value.se is not None)


def flag(name: str) -> str:
    return next((meaning for each, meaning in FLAG_MEANINGS.items() if each == name), "")


def flattened(table: dict[str, Any], within: str = "") -> Iterator[tuple[str, str]]:
    """Give nested settings as a line for each innermost table."""
    own = [
        f"{key} = {', '.join(map(str, value)) if isinstance(value, list) else value}"
        for key, value in table.items()
        if not isinstance(value, dict) and value not in (None, [], "")
    ]
    if own:
        yield {"": "general", "settings": "schedule"}.get(within, within), "; ".join(own)
    for key, value in table.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{within}.{key}".lstrip(".").removeprefix("settings."))
