"""What the API takes and gives. A field that is not listed here is never sent."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer, WithJsonSchema

from monitor.core.clock import iso
from monitor.core.forecast import State
from monitor.service.beds import DaemonState

Time = Annotated[
    datetime, PlainSerializer(iso), WithJsonSchema({"type": "string", "format": "date-time"})
]


def operator_name(name: str) -> str:
    if not (name := name.strip()) or len(name) > 80 or not name.isprintable():
        raise ValueError("must be a name of up to 80 characters, on one line")
    return name


class _Answer(BaseModel):
    model_config = ConfigDict(from_attributes=True)


class Problem(_Answer):
    detail: str
    field: str | None = Field(description="The part of the request that is at fault.")


class Driver(_Answer):
    """What the model leaned on: an association, and not a cause."""

    name: str
    odds_ratio: float = Field(description="Against the usual odds.")


class Level(_Answer):
    """Where the tracker puts a feature, in its own unit, with the daily rhythm taken out."""

    series: int
    feature: str
    value: float
    sd: float
    trend_per_day: float


class Risk(_Answer):
    model: str
    state: State = Field(description="`no_data` and `learning` do not mean low risk.")
    held_back: bool = Field(
        description="Only the budget for time in warning keeps it from `raised`."
    )
    time: Time | None = Field(None, description="Null if no issued forecast covers this moment.")
    end: Time | None = None
    probability: float | None = Field(None, description="Of an onset from `time` to `end`.")
    base_rate: float | None = Field(None, description="The share of recent horizons with one.")
    basis: str | None = Field(None, description="`diary`, `probing` or `diary+probing`.")
    drivers: list[Driver] = []


class RiskNow(_Answer):
    state: State = Field(description="`not_raised` only if every model says so.")
    stale: bool = Field(description="There is no recent usable block.")
    last_data: Time | None = Field(description="The end of the newest usable block.")
    models: list[Risk]


class Scores(_Answer):
    """As `evaluate --json` has them. A score is null where there is nothing to count."""

    n_attacks: int = Field(description="The scored horizons with an onset.")
    auc: float | None
    brier_skill: float | None = Field(description="Over the patient's usual rate.")
    sensitivity: float | None = Field(description="Chance would make it equal `time_in_warning`.")
    time_in_warning: float | None
    warnings_per_week: float | None
    lead_time_hours: float | None
    intervals: dict[str, list[float | None] | None] = Field(
        description="The two ends of each score's 95 % interval."
    )


class Skill(Scores):
    model: str
    track: int
    verdict: str = Field(description="What has been shown, in one sentence.")
    too_short: str | None = Field(description="Why there are no scores.")
    n_days: float
    n_horizons: int = Field(description="Those that are over, and that the diary covers.")
    n_replayed: int = Field(description="Of these, the ones that were forecast after their end.")
    lead: Scores = Field(description="Of the horizons with no attack in the 24 hours before.")
    p_value: float | None = Field(description="Against the diary shifted by whole days.")


class Skills(_Answer):
    models: list[Skill]


class Bed(_Answer):
    patient: str
    armed: bool
    device_is_safe: bool = Field(description="It is disarmed, and its stimulator has said so.")
    operator: str | None
    until: Time | None
    reason: str | None = Field(description="Why it is not armed.")
    warning: str | None
    question: list[str] | None = Field(description="What a block waits for somebody to confirm.")
    schedule: str
    dose: str | None
    next_block: Time | None
    pulses_24h: int | None
    max_pulses_per_24h: int | None


class Patient(_Answer):
    patient: str = Field(description="The pseudonymous id.")
    timezone: str
    simulated: bool
    risk: RiskNow
    n_unacknowledged: int = Field(description="The number of alerts that wait.")
    daemon: DaemonState = Field(description="If `crashed` or `silent`, no bed's state is known.")
    bed: Bed | None


class Value(_Answer):
    value: float | None
    se: float | None
    chance: float | None
    n_trials: int | None
    method: str | None
    reason: str | None = Field(description="Why `value` is null.")


class Feature(Value):
    time: Time = Field(description="The block's start.")
    feature: str
    block: int
    series: int = Field(description="Only values of one series can be compared.")
    schedule: str
    condition: str
    flags: list[str]


class Forecast(_Answer):
    model: str
    track: int
    time: Time
    end: Time
    state: State
    probability: float | None
    base_rate: float | None
    basis: str | None
    drivers: list[Driver]
    levels: list[Level]
    issued_at: Time
    replayed: bool = Field(description="Its horizon was over when it was computed.")


class Window(_Answer):
    model: str
    start: Time
    end: Time = Field(description="The last window may still grow.")
    peak: float


class Alert(_Answer):
    alert: int = Field(validation_alias="id", description="Its number, as in a webhook's payload.")
    type: str
    time: Time
    replayed: bool = Field(description="It was found in history, and needs no acknowledgement.")
    data: dict[str, Any]
    acknowledged_at: Time | None
    acknowledged_by: str | None


class Block(_Answer):
    block: int | None = Field(
        None, validation_alias="id", description="Null for a planned block without a measurement."
    )
    start: Time
    end: Time | None = None
    outcome: str
    reason: str | None
    schedule: str
    series: int | None = None
    condition: str | None = None
    n_pulses: int
    n_trials: int | None = None
    flags: list[str] = []
    features: dict[str, Value] = {}
    quality: dict[str, Any] = Field({}, description="What cleaning found and removed.")


class Attack(_Answer):
    onset: Time | date = Field(description="A local date, if the time is unknown.")
    earliest: Time
    latest: Time


class Stopped(_Answer):
    beds: list[Bed]


class Health(_Answer):
    status: Literal["ok"]
    daemon: DaemonState


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid")


class NewAttack(_Request):
    onset: str = Field(
        max_length=40,
        description="`now`, a date, or an ISO 8601 time: the patient's, unless it has an offset.",
        examples=["2024-07-01T23:10"],
    )


class Signature(_Request):
    operator: Annotated[str, AfterValidator(operator_name)] | None = Field(
        None, description="Who did it. By default the login's name, or `the API`."
    )
