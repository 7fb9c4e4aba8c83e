"""The arrays behind a block's values: time courses, maps and links."""

import json
import zlib
from collections.abc import Collection

import numpy as np
import sqlalchemy as sa

from monitor.core.detail import Detail
from monitor.store.schema import details

_STORED = np.dtype("<f4")


def save_details(connection: sa.Connection, block: int, named: dict[str, Detail]) -> None:
    for name, detail in named.items():
        row = {
            "block": block,
            "name": name,
            "unit": detail.unit,
            "axes": zlib.compress(json.dumps(detail.axes, separators=(",", ":")).encode()),
            "data": zlib.compress(detail.values.astype(_STORED).tobytes(), 1),
        }
        connection.execute(details.insert(), row)


def load_details(
    connection: sa.Connection, block: int, names: Collection[str] | None = None
) -> dict[str, Detail]:
    """Give those of the named details that a block has, or all."""
    query = sa.select(details).filter_by(block=block).order_by(details.c.name)
    found = {}
    for row in connection.execute(
        query if names is None else query.where(details.c.name.in_(names))
    ):
        axes = json.loads(zlib.decompress(row.axes))
        values = np.frombuffer(zlib.decompress(row.data), _STORED)
        found[row.name] = Detail(values.reshape([*map(len, axes.values())]), axes, row.unit)
    return found


def detail_names(connection: sa.Connection, block: int) -> list[str]:
    return list(connection.scalars(sa.select(details.c.name).filter_by(block=block)))
