"""Series: the values of one patient that can be compared with each other."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from monitor.core.measurement import Flag, Measurement
from monitor.core.settings.loading import digest
from monitor.core.settings.schedule import Schedule
from monitor.store.database import find_or_add
from monitor.store.patients import Patient
from monitor.store.schema import blocks, feature_values, series

NO_RESPONSE = sa.cast(blocks.c.flags, sa.Text).contains(f'"{Flag.NO_RESPONSE}"')


@dataclass(frozen=True)
class Protocol:
    """Who was measured, and how."""

    patient: Patient
    schedule: Schedule
    events: tuple[str, ...] = ()  # Chosen by the user, in place of the schedule's.

    @cached_property
    def settings_key(self) -> str:
        """Name what its series have in common."""
        return digest([self.schedule.analysis_settings(with_defaults=False), self.events])

    def key(self, measurement: Measurement) -> str:
        """Name the measurements that would be one block, if they had one time."""
        channels = measurement.setup["channels"]
        return protocol_key(self.schedule, self.events, measurement.condition, channels)


def protocol_key(
    schedule: Schedule, events: tuple[str, ...], condition: str, channels: list[str]
) -> str:
    # Defaults are left out, so that a version with a new setting continues the old series.
    return digest([schedule.analysis_settings(with_defaults=False), events, condition, channels])


def series_of(connection: sa.Connection, protocol: Protocol, measurement: Measurement) -> int:
    """Give the id of a measurement's series, which is started if need be."""
    key, schedule = protocol.key(measurement), protocol.schedule
    definition = {
        "settings": schedule.analysis_settings(with_defaults=True),
        "events": protocol.events,
    }
    return find_or_add(
        connection,
        series,
        {"patient": protocol.patient.id, "key": digest([key, measurement.setup])},
        protocol=key,
        schedule=schedule.name,
        condition=measurement.condition,
        definition=definition | measurement.setup,
    )


def usable_values(
    connection: sa.Connection, patient: Patient, since: datetime | None = None
) -> list[tuple]:
    """Give series, feature, hours since 1970, value, error and chance level, by time.

    These are the values that say something about the brain: no sham, and none without a response.
    """
    values, end = feature_values.c, sa.type_coerce(blocks.c.end, sa.Text)
    # A block that ends on the dot lies wholly before that second. An imported instant does not.
    on_the_dot = (blocks.c.start < blocks.c.end) & end.contains(".000000")
    seconds = sa.cast(sa.func.strftime("%s", end), sa.Integer) - sa.case(
        (on_the_dot, 0.001), else_=0
    )
    query = (
        sa.select(
            blocks.c.series, values.feature, seconds / 3600.0, *values["value", "se", "chance"]
        )
        .select_from(feature_values.join(blocks))
        # The sum keeps SQLite from walking through a whole series to find its last days.
        .where((blocks.c.series + 0).in_(_active(patient)), values.value.is_not(None))
        .where(~NO_RESPONSE)
        .order_by(blocks.c.end, blocks.c.id)
    )
    if since:
        query = query.where(blocks.c.end >= since)
    return list(connection.execute(query).cursor.fetchall())  # Plain tuples: a year has 200,000.


def feature_names(connection: sa.Connection, patient: Patient) -> list[str]:
    query = sa.select(feature_values.c.feature).distinct().join_from(feature_values, blocks)
    return list(connection.scalars(query.where(blocks.c.series.in_(_active(patient)))))


def beginnings(connection: sa.Connection, patient: Patient) -> list[datetime]:
    """Give the end of each series' first block, sham aside."""
    return _outermost(connection, patient, blocks.c.start.asc())


def newest_block_end(connection: sa.Connection, patient: Patient) -> datetime | None:
    return max(_outermost(connection, patient, blocks.c.start.desc()), default=None)


def _outermost(connection: sa.Connection, patient: Patient, order: Any) -> list[datetime]:
    end = sa.select(blocks.c.end).where(blocks.c.series == series.c.id).order_by(order).limit(1)
    found = connection.scalars(_active(patient).with_only_columns(end.scalar_subquery()))
    return [each for each in found if each]


def _active(patient: Patient) -> sa.Select[Any]:
    return sa.select(series.c.id).where(
        series.c.patient == patient.id, series.c.condition != "sham"
    )


def count_series(connection: sa.Connection, patient: Patient, schedule: Schedule) -> int:
    """Count the series, sham aside, that hold a patient's blocks of one schedule."""
    query = sa.select(sa.func.count(blocks.c.series.distinct())).join_from(blocks, series)
    query = query.where(series.c.patient == patient.id, series.c.schedule == schedule.name)
    return connection.execute(query.where(series.c.condition != "sham")).scalar_one()
