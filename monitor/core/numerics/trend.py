"""Remove a straight line, by matrix products: far quicker than `scipy.signal.detrend`."""

import numpy as np
from numpy.typing import NDArray


def detrend(data: NDArray, times: NDArray) -> NDArray:
    """Remove the best line along the last axis, in the data's own precision."""
    lines = np.linalg.qr(np.vander(times, 2))[0].astype(data.real.dtype)
    return data - data @ lines @ lines.T
