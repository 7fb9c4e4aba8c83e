"""Second-order Butterworth filters. Importing `scipy.signal` takes longer than most files do.

Sections are in SciPy's layout, (b0, b1, b2, 1, a1, a2), and the tests hold them to SciPy's.
"""

import numpy as np
from numpy.typing import NDArray

_POLE = np.exp(0.75j * np.pi)  # Of the analogue prototype; the other is its conjugate.


def low_pass(hz: float, sfreq: float) -> NDArray[np.float64]:
    edge = np.tan(np.pi * hz / sfreq)
    return np.array([_section((0, 0, edge**2), edge * _POLE)])


def band_pass(band: tuple[float, float], sfreq: float) -> NDArray[np.float64]:
    low, high = np.tan(np.pi * np.array(band) / sfreq)
    return np.array([_section((0, high - low, 0), pole) for pole in _band_poles(low, high)])


def band_stop(band: tuple[float, float], sfreq: float) -> NDArray[np.float64]:
    low, high = np.tan(np.pi * np.array(band) / sfreq)
    return np.array([_section((1, 0, low * high), pole) for pole in _band_poles(low, high)])


def _band_poles(low: float, high: float) -> NDArray[np.complex128]:
    middle = _POLE * (high - low) / 2
    return middle + np.array([1, -1]) * np.sqrt(middle**2 - low * high)


def _section(numerator: tuple[float, float, float], pole: complex) -> NDArray[np.float64]:
    """Take a numerator in s², s and 1, and a conjugate pair of poles, through the bilinear map."""
    analogue = np.array([numerator, (1, -2 * pole.real, abs(pole) ** 2)])
    digital = analogue @ np.array([[1, -2, 1], [1, 0, -1], [1, 2, 1]])
    return digital.ravel() / digital[1, 0]


def steady_state(sections: NDArray[np.float64], delay: NDArray) -> NDArray[np.complex128]:
    """Give the state that endless waves of size 1 leave, as (2, sections, waves).

    `delay` is each wave's value one sample ago; 1 stands for a constant.
    """
    given = np.ones(len(delay), complex)
    state = np.empty((2, len(sections), len(delay)), complex)
    for index, (b0, b1, b2, _, a1, a2) in enumerate(sections):
        result = given * (b0 + b1 * delay + b2 * delay**2) / (1 + a1 * delay + a2 * delay**2)
        state[:, index] = result - b0 * given, (b2 * given - a2 * result) * delay
        given = result
    return state
