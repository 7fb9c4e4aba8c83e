"""An array with named axes: what a figure or a group comparison needs beyond single values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Detail:
    """Such as the GMFP by `time_s`, or induced power by `frequency_hz` and `time_s`."""

    values: NDArray[np.floating]  # NaN where there is none.
    axes: dict[str, list[Any]]  # The numbers or names along each dimension, in order.
    unit: str = ""

    def __post_init__(self) -> None:
        if self.values.shape != tuple(map(len, self.axes.values())):
            raise ValueError(f"the axes {list(self.axes)} do not fit {self.values.shape}")

    @classmethod
    def of(cls, values: Any, unit: str = "", **axes: Any) -> "Detail":
        """Take any sequences as axes. Their numbers are rounded, so that like grids are equal."""
        arrays = {name: np.asarray(axis) for name, axis in axes.items()}
        ticks = {n: (a.round(6) if a.dtype.kind == "f" else a).tolist() for n, a in arrays.items()}
        return cls(np.asarray(values, np.float32), ticks, unit)
