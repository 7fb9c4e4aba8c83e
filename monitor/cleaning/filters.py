"""Filters that run backward in time, so that an artifact's ringing lands before the stimulus."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.cleaning.mains import HUM_FIT_S, hum_model
from monitor.cleaning.mending import Mended
from monitor.core.numerics import biquads
from monitor.core.numerics.jit import kernel
from monitor.core.numerics.simd import WIDE, add, load, multiply, multiply_add, spread, store, turn
from monitor.core.settings.schedule import Cleaning

_NOTCH_HALF_WIDTH_HZ = 2.0
_TILE = 128  # Samples: of `WIDE` channels, they fit the first-level cache.


class Outputs(NamedTuple):
    """Where the filtered signal is wanted, and where each value goes."""

    places: NDArray[np.float64]  # In samples. They never fall.
    starts: NDArray[np.intp]  # Within `flat`, for the stretch's first channel.
    pitches: NDArray[np.intp]  # From there to the next channel.
    flat: NDArray[np.float32]


def filter_backward(data: Mended, outputs: Outputs, settings: Cleaning) -> None:
    """Notch, low-pass and smooth some channels, and give them at the places that are wanted.

    Between samples the interpolation is linear, which is enough after a low-pass far below the
    new rate. A filter that would reach Nyquist is left out. No output sample depends on an earlier
    input sample, but for the last quarter of a second.
    """
    sfreq, length = data.sfreq, data.n_samples
    mains = tuple(hz for hz in settings.mains_hz if hz + _NOTCH_HALF_WIDTH_HZ < sfreq / 2)
    terms, gain, settled = _design(mains, settings.lowpass_hz, sfreq)
    # The notch would take a while to settle on hum that starts abruptly, so the filters start as
    # if the hum had always been there.
    n_fitted = min(length, round(HUM_FIT_S * sfreq))
    fit, _ = hum_model(mains, sfreq, n_fitted, n_fitted)
    n_groups = -(-data.n_channels // WIDE)
    fitted = np.zeros((fit.shape[1], n_groups * WIDE))
    fitted[:, : data.n_channels] = fit.T @ data.read(length - n_fitted, length)[:, ::-1].T
    state = (settled @ fitted[1:]).ravel()
    n_averaged = max(1, round((settings.smooth_s or 0) * sfreq))
    tiles = np.zeros((n_groups, (_TILE + n_averaged) * WIDE))
    filters = fitted[0], terms, gain / n_averaged, state, tiles, np.empty(WIDE)
    left = len(outputs.places)
    for piece in data.backward():
        left = _filter(*piece, *filters, *outputs, data.top, left)


@kernel
def _filter(
    piece: NDArray,
    at: int,
    first: int,
    stop: int,
    offsets: NDArray,
    terms: NDArray,
    gain: float,
    state: NDArray,
    tiles: NDArray,
    scratch: NDArray,
    places: NDArray,
    starts: NDArray,
    pitches: NDArray,
    flat: NDArray,
    top: int,
    left: int,
) -> int:
    """Filter samples `first:stop` of a piece that starts at `at`; give how many places are left.

    Each sample waits for the last, so `WIDE` channels go side by side, in a tile of rows of
    samples. `state`, a flat (2, sections, channels), and the latest outputs, in the rows past the
    tile, carry over to the piece before. The moving average commutes with the sections, so it is
    taken only at the places.
    """
    n_averaged, n_sections = tiles.shape[1] // WIDE - _TILE, len(terms) // 3
    todo = left
    for group in range(len(tiles)):
        tile, lane_0, todo = tiles[group], group * WIDE, left
        n_lanes = min(WIDE, len(piece) - lane_0)
        for end in range(stop, first, -_TILE):
            begin = max(first, end - _TILE)
            row_0 = _TILE - (end - begin)
            _load_tile(piece, lane_0, begin - at, end - at, offsets, tile)
            for section in range(n_sections):
                near_at = section * len(offsets) + lane_0
                far_at = near_at + n_sections * len(offsets)
                _section(tile, row_0, terms[3 * section :], state[near_at:], state[far_at:])
            while todo > 0 and places[todo - 1] >= begin:
                todo -= 1
                sample = int(places[todo])
                index, fraction = (row_0 + sample - begin) * WIDE, places[todo] - sample
                scratch[0], scratch[1] = 1 - fraction, fraction
                total = multiply(spread(scratch, 0), load(tile, index))
                total = multiply_add(
                    spread(scratch, 1), load(tile, index + n_averaged * WIDE), total
                )
                for lag in range(1, n_averaged):
                    total = add(total, load(tile, index + lag * WIDE))
                store(scratch, 0, total)
                pitch = np.uintp(pitches[todo])  # Unsigned indices need no check for wrapping.
                target = np.uintp(starts[todo] + (top + lane_0) * pitches[todo])
                for lane in range(n_lanes):
                    flat[target] = gain * scratch[lane]
                    target += pitch
            for row in range(n_averaged - 1, -1, -1):
                store(tile, (_TILE + row) * WIDE, load(tile, (row_0 + row) * WIDE))
    return todo


@kernel
def _section(tile: NDArray, row_0: int, terms: NDArray, nears: NDArray, fars: NDArray) -> None:
    """Run one section up the tile's rows, in transposed direct form II."""
    near, far = load(nears, 0), load(fars, 0)
    b1, less_a1, less_a2 = spread(terms, 0), spread(terms, 1), spread(terms, 2)

    def step(row: int, near: Any, far: Any) -> tuple[Any, Any]:
        given = load(tile, row * WIDE)
        result = add(given, near)
        store(tile, row * WIDE, result)
        near = multiply_add(less_a1, result, multiply_add(b1, given, far))
        return near, multiply_add(less_a2, result, given)

    # The state moves through three sets of registers, so three steps in a row need no copies.
    row = _TILE - 1
    while row >= row_0 + 2:
        near, far = step(row, near, far)
        near, far = step(row - 1, near, far)
        near, far = step(row - 2, near, far)
        row -= 3
    while row >= row_0:
        near, far = step(row, near, far)
        row -= 1
    store(nears, 0, near)
    store(fars, 0, far)


@kernel
def _load_tile(
    piece: NDArray, lane_0: int, first: int, stop: int, offsets: NDArray, tile: NDArray
) -> None:
    """Copy columns less their offsets to the tile's last rows. Spare lanes repeat a channel."""
    shift, whole = (_TILE - stop) * WIDE - lane_0, stop - (stop - first) % 4
    for channel in range(lane_0, lane_0 + WIDE, 4):
        for column in range(first, whole, 4):
            turn(piece, channel, column, offsets, tile, shift + column * WIDE + channel)
    for channel in range(lane_0, lane_0 + WIDE):
        for column in range(whole, stop):
            value = piece[min(channel, len(piece) - 1), column]
            tile[shift + column * WIDE + channel] = value - offsets[channel]


@lru_cache(maxsize=8)
def _design(
    mains: tuple[float, ...], lowpass_hz: float, sfreq: float
) -> tuple[NDArray[np.float64], float, NDArray[np.float64]]:
    """Give each section's b1, -a1 and -a2; the gain that makes b0 = b2 = 1; and the settled state.

    That is the state which each endless cosine, then sine, leaves: (2, sections, waves).
    """
    sections = _sections(mains, lowpass_hz, sfreq)
    gains = sections[:, :1].copy()
    sections[:, :3] /= gains
    state = biquads.steady_state(sections, np.exp(-2j * np.pi * np.array(mains) / sfreq))
    terms = sections[:, [1, 4, 5]] * [1, -1, -1]
    return terms.ravel(), float(gains.prod()), np.concatenate([state.real, state.imag], axis=2)


def _sections(mains: tuple[float, ...], lowpass_hz: float, sfreq: float) -> NDArray[np.float64]:
    sections = [np.empty((0, 6))]
    for hz in mains:
        # Butterworth's zero lies at the geometric mean of its edges, after warping.
        upper = hz + _NOTCH_HALF_WIDTH_HZ
        warped = np.tan(np.pi * hz / sfreq) ** 2 / np.tan(np.pi * upper / sfreq)
        sections.append(biquads.band_stop((np.arctan(warped) * sfreq / np.pi, upper), sfreq))
    if lowpass_hz < sfreq / 2:
        sections.append(biquads.low_pass(lowpass_hz, sfreq))
    return np.vstack(sections)
