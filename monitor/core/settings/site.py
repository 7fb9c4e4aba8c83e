"""The tables of `site.toml`: the beds, what each may be given, and where alerts go."""

import math
import re
import unicodedata
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, StrictBool, model_validator

from monitor.core.settings.loading import Count, Positive, Settings, unknown
from monitor.core.settings.web import WebTable


def _one_line(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty")
    if not text.isprintable():
        raise ValueError(f"must be one line of visible characters; got {text!r}")
    return text


def check_stream_name(name: str) -> str:
    if "'" in name:  # LSL puts the name into a query as it is.
        raise ValueError(f"must not hold an apostrophe; got {name!r}")
    return _one_line(name)


def _endpoint_name(name: str) -> str:
    if not re.fullmatch(r"[^\W_][\w.-]{0,31}", name):
        raise ValueError("must be up to 32 letters, digits, dots, hyphens and underscores")
    return name


# These two come before pydantic's own checks, whose errors would repeat a secret.
def _quoted(value: object) -> object:
    if not isinstance(value, str):
        raise ValueError("must be one text, in quotes")
    return value


def _tables(value: object) -> object:
    if not isinstance(value, list) or not all(isinstance(each, dict) for each in value):
        raise ValueError("each must be a table under [[webhooks]], with double brackets")
    return value


def _one_machine(host: str) -> str:
    """Take only a number, which no name service can lead to another patient's amplifier."""
    try:
        address = IPv4Address(host)
    except ValueError:
        address = None
    if not address or address.is_multicast or address.is_unspecified or address.is_reserved:
        raise ValueError(f"must be the amplifier's IPv4 address; got {host!r}")
    return host


_Delay = Annotated[float, Field(ge=0, le=0.5, strict=True)]
_Port = Annotated[Count, Field(le=65535)]
_Secret = Annotated[SecretStr, BeforeValidator(_quoted)]
_Text = Annotated[str, AfterValidator(_one_line)]
_Stream = Annotated[str, AfterValidator(check_stream_name)]


class Limits(Settings):
    """No limit on a dose has a default. Each kind of stimulus needs its own."""

    max_current_ma: Positive | None = None
    max_charge_uc: Positive | None = None
    max_density_uc_cm2: Positive | None = None
    max_shannon_k: Annotated[float, Field(strict=True)] | None = None
    max_imbalance_percent: Annotated[float, Field(ge=0, lt=100, strict=True)] | None = None
    max_output_percent: Annotated[Count, Field(le=100)] | None = None
    max_coil_c: Positive | None = None
    max_train_s: Positive | None = None
    min_pause_s: Positive | None = None
    min_interval_s: Positive | None = None
    max_pulses_per_block: Count | None = None
    max_pulses_per_24h: Count | None = None
    max_armed_hours: Annotated[Positive, Field(le=744)] = 24.0


class Target(Settings):
    """Where the stimuli go."""

    # macOS may store an accent as a character of its own, which must not start a new series.
    name: Annotated[_Text, AfterValidator(lambda name: unicodedata.normalize("NFC", name))]
    contacts: tuple[_Text, ...] = ()
    disc_mm: Positive | None = None
    cylinder_mm: tuple[Positive, Positive] | None = None
    area_mm2: Positive | None = None

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if sum(size is not None for size in (self.disc_mm, self.cylinder_mm, self.area_mm2)) > 1:
            raise ValueError("give only one of disc_mm, cylinder_mm and area_mm2")
        return self

    @property
    def area_cm2(self) -> float | None:
        """Give the contact's exposed area. `disc_mm` and `cylinder_mm[0]` are diameters."""
        if self.disc_mm:
            return math.pi * (self.disc_mm / 2) ** 2 / 100
        if self.cylinder_mm:
            return math.pi * math.prod(self.cylinder_mm) / 100
        return self.area_mm2 and self.area_mm2 / 100


class Acquisition(Settings):
    """The `amplifier` table, for an LSL stream."""

    driver: Literal["lsl"] = "lsl"
    stream: _Stream
    unit: Literal["V", "mV", "uV", "nV"]
    gain: Positive = 1.0
    labels: tuple[_Text, ...] = ()
    trigger_channel: _Text | None = None
    trigger_bits: Annotated[Count, Field(lt=2**24)] = 0xFFFF
    marker_stream: _Stream | None = None
    marker_label: _Text | None = None
    delay_s: _Delay = 0.0

    @model_validator(mode="after")
    def _has_one_kind_of_trigger(self) -> Self:
        if self.trigger_channel and self.marker_stream:
            raise ValueError("give trigger_channel or marker_stream, not both")
        if self.marker_label and not self.marker_stream:
            raise ValueError("marker_label needs marker_stream")
        return self

    @property
    def has_triggers(self) -> bool:
        return bool(self.trigger_channel or self.marker_stream)


class NeurOneTable(Settings):
    """The `amplifier` table, for a Bittium NeurOne's Digital Out."""

    driver: Literal["neurone"]
    host: Annotated[str, AfterValidator(_one_machine)]
    port: _Port = 50000
    join_port: _Port = 5050
    inputs: Annotated[dict[int, _Text], Field(min_length=1)]  # Its frames have only the numbers.
    not_eeg: tuple[_Text, ...] = ()
    nv_per_count: Positive
    input_nv_per_count: dict[int, Positive] = Field(default_factory=dict)
    trigger_port: Literal["A", "B", "parallel"] | None = None
    delay_s: _Delay = 0.0

    @model_validator(mode="after")
    def _names_its_inputs(self) -> Self:
        names = list(self.inputs.values())
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f"inputs has the name {name!r} twice")
        for name in (name for name in self.not_eeg if name not in names):
            raise ValueError(f"not_eeg has {name!r}, which inputs lacks")
        for number in (number for number in self.input_nv_per_count if number not in self.inputs):
            raise ValueError(f"input_nv_per_count has {number}, which inputs lacks")
        return self

    @property
    def stream(self) -> str:
        return f"NeurOne at {self.host} (port {self.port})"

    @property
    def has_triggers(self) -> bool:
        return self.trigger_port is not None


AMPLIFIER_TABLES: dict[str, type[Settings]] = {"lsl": Acquisition, "neurone": NeurOneTable}


def _by_driver(table: object) -> object:
    """Check it as its own kind only, so that the errors are not those of every kind."""
    if isinstance(table, Settings):
        return table
    driver = str(table.get("driver", "lsl")) if isinstance(table, dict) else "lsl"
    if driver not in AMPLIFIER_TABLES:
        raise ValueError(unknown("driver", driver, list(AMPLIFIER_TABLES)))
    return AMPLIFIER_TABLES[driver].model_validate(table)


class Stops(Settings):
    """When to stop. Each can be tuned, and none switched off."""

    eeg_age_s: Annotated[float, Field(ge=0.1, le=5, strict=True)] = 1.0
    unseen_pulses: Annotated[Count, Field(le=10)] = 3
    discharge_ratio: Annotated[float, Field(ge=1.5, le=20, strict=True)] = 4.0
    rhythm_uv: Annotated[float, Field(ge=20, le=2000, strict=True)] = 150.0
    attack_hours: Annotated[float, Field(ge=0.25, le=744, strict=True)] = 4.0


class BedTable(Settings):
    patient: str
    timezone: str
    mode: Literal["patient", "bench", "simulated"] = "patient"
    schedule: str
    models: tuple[str, ...] = ()
    attended: StrictBool = False
    stimulator: dict[str, Any] | None = None
    amplifier: Annotated[Acquisition | NeurOneTable, BeforeValidator(_by_driver)]
    target: Target | None = None
    limits: Limits = Limits()
    stops: Stops = Stops()
    # These replace keys of the schedule's tables.
    stimulus: dict[str, Any] = Field(default_factory=dict)
    dose: dict[str, Any] = Field(default_factory=dict)
    timing: dict[str, Any] = Field(default_factory=dict)
    phase: dict[str, Any] = Field(default_factory=dict)
    emg: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _simulates_over_lsl(self) -> Self:
        if self.mode == "simulated" and self.amplifier.driver != "lsl":
            raise ValueError('a simulated bed has its own LSL stream. Try a NeurOne as "bench"')
        return self


class WebhookTable(Settings):
    name: Annotated[str, AfterValidator(_endpoint_name)]
    url: _Secret
    secret: _Secret
    old_secret: _Secret | None = None
    events: tuple[str, ...] | None = None
    heartbeat_s: Annotated[float, Field(ge=1, le=86400, strict=True)] | None = None
    timeout_s: Annotated[float, Field(ge=1, le=30, strict=True)] = 15.0
    ca_file: _Text | None = None
    allow_http: StrictBool = False


class SiteTable(Settings):
    keep_raw_days: Annotated[Positive, Field(le=36500)] | None = None
    min_free_mb: Annotated[Count, Field(ge=20)] = 200
    lsl_config: str | None = None
    web: WebTable = WebTable()
    beds: tuple[dict[str, Any], ...] = ()
    webhooks: Annotated[tuple[dict[str, Any], ...], BeforeValidator(_tables)] = Field(
        default=(), repr=False
    )
