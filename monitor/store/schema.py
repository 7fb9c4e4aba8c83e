"""Today's tables. A change here needs a migration; a test compares the two."""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa


class Utc(sa.TypeDecorator[datetime]):
    """A moment as ISO 8601 text in UTC, which sorts, and reads well in any SQLite browser."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Any) -> str | None:
        if value is None:
            return None
        if value.tzinfo is None:
            raise ValueError("a stored time needs an offset")
        return value.astimezone(UTC).isoformat(timespec="microseconds")

    def process_result_value(self, value: str | None, dialect: Any) -> datetime | None:
        return None if value is None else datetime.fromisoformat(value)


def _required(name: str, kind: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


def _owner(name: str, target: str, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, sa.ForeignKey(target, ondelete="CASCADE"), nullable=False, **options)


def _id() -> sa.Column[Any]:
    return sa.Column("id", sa.Integer, primary_key=True)


metadata = sa.MetaData()

patients = sa.Table(
    "patients",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    _required("timezone", sa.Text),
    _required("simulated", sa.Boolean),
    _required("created_at", Utc),
)

series = sa.Table(
    "series",
    metadata,
    _id(),
    _owner("patient", "patients.id"),
    _required("key", sa.Text),  # Names all that makes values comparable.
    _required("protocol", sa.Text),  # Names the part of it that does not depend on the block.
    _required("schedule", sa.Text),
    _required("condition", sa.Text),
    _required("definition", sa.JSON),
    sa.UniqueConstraint("patient", "key"),
)

blocks = sa.Table(
    "blocks",
    metadata,
    _id(),
    _owner("series", "series.id"),
    _required("start", Utc),
    _required("end", Utc, index=True),
    _required("n_pulses", sa.Integer),
    _required("n_trials", sa.Integer),
    _required("flags", sa.JSON),
    _required("quality", sa.JSON),
    _required("fingerprint", sa.Text, index=True),
    _required("source", sa.Text),
    # Names the file's content, whatever its path or length.
    _required("recording", sa.Text, index=True),
    _required("reading", sa.JSON),  # The corrections that it was read with.
    _required("version", sa.Text),
    _required("stored_at", Utc, index=True),
    sa.UniqueConstraint("series", "start"),
    sqlite_autoincrement=True,  # An id that was exported never comes to mean another block.
)

feature_values = sa.Table(
    "feature_values",
    metadata,
    _owner("block", "blocks.id", primary_key=True),
    sa.Column("feature", sa.Text, primary_key=True),
    sa.Column("value", sa.Float),
    sa.Column("se", sa.Float),
    sa.Column("chance", sa.Float),
    sa.Column("n_trials", sa.Integer),
    sa.Column("method", sa.Text),
    sa.Column("reason", sa.Text),
    sa.CheckConstraint("(value IS NULL) = (reason IS NOT NULL)", name="value_or_reason"),
)

corrections = sa.Table(
    "corrections",
    metadata,
    _owner("patient", "patients.id", primary_key=True),
    sa.Column("recording", sa.Text, primary_key=True),
    _required("options", sa.JSON),
)

finished_files = sa.Table(
    "finished_files",
    metadata,
    _owner("patient", "patients.id", primary_key=True),
    sa.Column("settings", sa.Text, primary_key=True),
    sa.Column("path", sa.Text, primary_key=True),
    _required("survey", sa.JSON),
    _required("survey_stamp", sa.Text),
    _required("stamp", sa.Text),
    _required("recording", sa.Text),
    _required("n_blocks", sa.Integer),
    sa.Index("ix_finished_files_recording", "recording", "patient"),
)

attacks = sa.Table(
    "attacks",
    metadata,
    _id(),
    _owner("patient", "patients.id"),
    _required("earliest", Utc),
    _required("latest", Utc),
    _required("keeps_open", sa.Boolean),
    _required("source", sa.Text),
    _required("content", sa.Text),
    _required("stored_at", Utc),
    sa.UniqueConstraint("patient", "earliest", "latest"),
)

diary_spans = sa.Table(
    "diary_spans",
    metadata,
    _owner("patient", "patients.id", primary_key=True),
    sa.Column("source", sa.Text, primary_key=True),
    sa.Column("content", sa.Text, primary_key=True),
    sa.Column("kind", sa.Text, primary_key=True),
    sa.Column("start", Utc, primary_key=True),
    _required("end", Utc),
)

tracks = sa.Table(
    "tracks",
    metadata,
    _id(),
    _owner("patient", "patients.id"),
    _required("key", sa.Text),
    _required("model", sa.Text),
    _required("definition", sa.JSON),
)

forecasts = sa.Table(
    "forecasts",
    metadata,
    _owner("track", "tracks.id", primary_key=True),
    sa.Column("time", Utc, primary_key=True),
    _required("end", Utc),
    _required("state", sa.Text),
    sa.Column("probability", sa.Float),
    sa.Column("base_rate", sa.Float),
    sa.Column("basis", sa.Text),
    _required("version", sa.Text),
    _required("issued_at", Utc),
    _required("drivers", sa.JSON, server_default="[]"),
    _required("levels", sa.JSON, server_default="[]"),
)

fits = sa.Table(
    "fits",
    metadata,
    _owner("track", "tracks.id", primary_key=True),
    sa.Column("time", Utc, primary_key=True),  # It has learned from what lies before this.
    _required("data", sa.JSON),
)

previews = sa.Table(
    "previews",
    metadata,
    _owner("block", "blocks.id", primary_key=True),
    _required("data", sa.LargeBinary),  # Its average response and spectra, to be drawn.
)

details = sa.Table(
    "details",
    metadata,
    _owner("block", "blocks.id", primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    _required("unit", sa.Text),
    _required("axes", sa.LargeBinary),  # JSON, compressed by zlib.
    _required("data", sa.LargeBinary),  # Little-endian float32 in C order, likewise.
)

profile = sa.Table(
    "profile",
    metadata,
    _id(),
    _owner("patient", "patients.id", index=True),
    _required("kind", sa.Text),
    _required("name", sa.Text),
    _required("time", Utc),
    _required("data", sa.JSON),
    sqlite_autoincrement=True,
)

alerts = sa.Table(
    "alerts",
    metadata,
    _id(),
    _owner("patient", "patients.id", index=True),
    _required("type", sa.Text),
    _required("time", Utc),
    _required("replayed", sa.Boolean),  # It was found in history, when it was already out of date.
    _required("data", sa.JSON),
    _required("stored_at", Utc),
    sa.Column("acknowledged_at", Utc),
    sa.Column("acknowledged_by", sa.Text),
    sqlite_autoincrement=True,
)

outbox = sa.Table(
    "outbox",
    metadata,
    _owner("alert", "alerts.id", primary_key=True),
    _required("message", sa.Text),  # Names it to consumers, whatever the store and the attempt.
    sa.Column("horizon_end", Utc),
    _required("is_news", sa.Boolean, index=True),  # Else only the demo sends it.
)

armings = sa.Table(
    "armings",
    metadata,
    _id(),
    _owner("patient", "patients.id", index=True),
    _required("operator", sa.Text),
    _required("start", Utc),
    _required("until", Utc),  # Blocks are planned until then, even after a fault.
    _required("settings", sa.JSON),
    sa.Column("stopped", sa.Text),  # Why it is no longer armed.
)

planned_blocks = sa.Table(
    "planned_blocks",
    metadata,
    _id(),
    _owner("patient", "patients.id", index=True),
    _owner("arming", "armings.id", index=True),
    _required("time", Utc),
    _required("schedule", sa.Text),
    _required("outcome", sa.Text, index=True),
    sa.Column("reason", sa.Text),
    sa.Column("seed", sa.Integer),  # Of its jitter.
    sa.Column("archive", sa.Text),  # Its raw file, from the home folder, while that is kept.
    sa.Column("recording", sa.Text, index=True),  # As in `blocks`, once it is measured.
    _required("attempts", sa.Integer, server_default="0"),  # To measure it.
    sqlite_autoincrement=True,
)

pulses = sa.Table(
    "pulses",
    metadata,
    _id(),
    _owner("patient", "patients.id"),
    _owner("planned_block", "planned_blocks.id", index=True),
    _required("time", Utc),  # When the command went out; if that is unknown, when it was due.
    sa.Column("late_ms", sa.Float),
    _required("boot", sa.Text),
    _required("uptime_s", sa.Float),  # As `time`, on a clock that cannot be set.
    _required("outcome", sa.Text),
    _required("kind", sa.Text),
    sa.Column("current_ma", sa.Float),
    sa.Column("phase_us", sa.Integer),
    sa.Column("charge_uc", sa.Float),
    sa.Column("output_percent", sa.Integer),
    sa.Column("polarity", sa.Text),
    _required("sham", sa.Boolean),
    sa.Index("ix_pulses_by_uptime", "patient", "boot", "uptime_s", "outcome"),
    sa.Index("ix_pulses_by_time", "patient", "time", "boot", "outcome"),
    sqlite_autoincrement=True,
)

boots = sa.Table(
    "boots",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    _required("time", Utc),  # When its uptime was 0, by the wall clock as a daemon first saw it.
)

audit = sa.Table(
    "audit",
    metadata,
    _id(),
    _owner("patient", "patients.id", index=True),
    _required("time", Utc),
    _required("action", sa.Text),
    sa.Column("operator", sa.Text),
    _required("detail", sa.Text),
    sqlite_autoincrement=True,
)
