"""A patient's series with their blocks and values, for comparisons between people."""

from collections.abc import Collection, Sequence
from typing import Any

import sqlalchemy as sa

from monitor.store.patients import Patient
from monitor.store.schema import blocks, details, feature_values, series
from monitor.store.series import NO_RESPONSE

Rows = Sequence[Any]


def series_of_patient(connection: sa.Connection, patient: Patient) -> Rows:
    query = sa.select(series).filter_by(patient=patient.id).order_by(series.c.id)
    return connection.execute(query).all()


def blocks_of_series(connection: sa.Connection, key: int) -> Rows:
    columns = *blocks.c["id", "start", "n_trials"], NO_RESPONSE.label("no_response")
    query = sa.select(*columns).where(blocks.c.series == key).order_by(blocks.c.start)
    return connection.execute(query).all()


def values_of_series(connection: sa.Connection, key: int, names: Collection[str]) -> Rows:
    columns = feature_values.c[
        "block", "feature", "value", "chance", "n_trials", "method", "reason"
    ]
    query = sa.select(*columns).join(blocks).where(blocks.c.series == key)
    return connection.execute(query.where(feature_values.c.feature.in_(names))).all()


def trials_of(connection: sa.Connection, block: int, prefix: str) -> int | None:
    """Count the trials behind a block's values whose names start so."""
    query = sa.select(sa.func.max(feature_values.c.n_trials)).filter_by(block=block)
    is_alike = feature_values.c.feature.startswith(prefix, autoescape=True)
    return connection.scalar(query.where(is_alike))


def stored_names(
    connection: sa.Connection, patients: Collection[Patient]
) -> tuple[list[str], list[str]]:
    """Give the names of these patients' single values, and of their arrays."""
    own = series.c.patient.in_([patient.id for patient in patients])
    single, arrays = (
        sa.select(column).distinct().select_from(column.table.join(blocks).join(series)).where(own)
        for column in (feature_values.c.feature, details.c.name)
    )
    return sorted(connection.scalars(single)), sorted(connection.scalars(arrays))
