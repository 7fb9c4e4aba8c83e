"""Epochs against a plain version that mends and filters whole stretches with SciPy."""

from itertools import groupby

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from monitor.cleaning import filters
from monitor.cleaning.bridging import bridge
from monitor.cleaning.damage import Scan, rails
from monitor.cleaning.epochs import Cut, cut_epochs
from monitor.cleaning.mains import HUM_FIT_S, hum_model
from monitor.core import stretch
from monitor.core.block import Block, Pulse
from monitor.core.settings.schedule import Cleaning

SPAN = (-0.3, 0.5)
BRIDGED = Cleaning(bridge_s=(-0.002, 0.015), smooth_s=0.002)


def plain_filtered(raw, artifacts, sfreq, settings):
    data, samples = raw.astype(float), np.arange(raw.shape[1])
    for row in data:
        known = np.isfinite(row)
        row[:] = np.interp(samples, samples[known], row[known]) if known.any() else 0
    for sample in artifacts if settings.bridge_s else ():
        bridge(data, sample, settings.bridge_s, sfreq, settings.mains_hz)
    mains = tuple(hz for hz in settings.mains_hz if hz + 2 < sfreq / 2)
    backward, n_fitted = data[:, ::-1], round(HUM_FIT_S * sfreq)
    fit, waves = hum_model(mains, sfreq, n_fitted, len(samples))
    backward = backward - backward[:, :n_fitted] @ fit @ waves
    n_points = max(1, round((settings.smooth_s or 0) * sfreq))
    backward = signal.lfilter(np.full(n_points, 1 / n_points), [1.0], backward)
    sections = filters._sections(mains, settings.lowpass_hz, sfreq)
    return (signal.sosfilt(sections, backward) if len(sections) else backward)[:, ::-1]


def block_of(sfreq, n_channels=5, duration_s=4):
    """Make 10 µV of noise on offsets of up to 100 mV, with hum and five artifacts."""
    rng, times = np.random.default_rng(0), np.arange(duration_s * sfreq) / sfreq
    data = rng.normal(0, 1e-5, (n_channels, len(times))) + rng.uniform(-0.1, 0.1, (n_channels, 1))
    data += 1e-4 * np.sin(2 * np.pi * 50 * times + rng.uniform(0, 6, (n_channels, 1)))
    # The third bridge overlaps the second, and the last epoch ends where the filters start.
    onsets_s = 0.5, 1.5, 1.51, 2.6, duration_s - 0.53
    pulses = tuple(Pulse(0, round(time_s * sfreq), time_s) for time_s in onsets_s)
    data[:, [pulse.sample for pulse in pulses]] += 5e-3
    names = tuple(f"E{index}" for index in range(n_channels))
    return Block(None, sfreq, names, (data.astype(np.float32),), pulses)


def assert_plain(block, settings):
    chosen = [0, 2, 4], [1, 3]
    made = cut_epochs(block, [Cut(each, SPAN, SPAN) for each in chosen], settings)
    rows = plain_filtered(block.stretches[0], block.artifacts(0), block.sfreq, settings)
    for pulses, epochs in zip(chosen, made, strict=True):
        assert epochs.pulses.tolist() == pulses
        for index, epoch in zip(pulses, epochs.data, strict=True):
            places = block.pulses[index].sample + epochs.times * block.sfreq
            expected = [np.interp(places, np.arange(len(row)), row) for row in rows]
            assert_allclose(epoch, expected, rtol=2e-7, atol=1e-12)


@pytest.mark.parametrize("sfreq", [100, 256, 1000, 2048, 5000])
@pytest.mark.parametrize("settings", [Cleaning(), BRIDGED, Cleaning(mains_hz=(), smooth_s=0.05)])
def test_epochs_match_the_plain_version(sfreq, settings):
    assert_plain(block_of(sfreq), settings)


def test_threads_that_share_the_channels_match_it():
    assert_plain(block_of(5000, n_channels=67, duration_s=13), BRIDGED)


def test_holes_and_bridges_that_cross_pieces_match_it(monkeypatch):
    monkeypatch.setattr(stretch, "_PIECE_SAMPLES", 5 * 7)
    block = block_of(2048)
    (data,) = block.stretches
    data[0, :900] = data[1, -700:] = data[2] = data[3, 3000:3100] = data[3, 3101] = np.nan
    data[4, 1024], data[4, 5400:5420] = np.inf, -np.inf
    assert_plain(block, BRIDGED)


def test_bridge_forgives_the_damage_that_it_covers():
    block = block_of(1000)
    (data,) = block.stretches
    data[0, 498:516] = data[1, 498:517] = data[2, 497:516] = np.nan
    data[3, 500:512] = data[4, 530:542] = 1  # Clipped.
    (epochs,) = cut_epochs(block, [Cut([0, 3], SPAN, SPAN)], BRIDGED)
    assert_array_equal(epochs.damaged, [[0, 1, 1, 0, 1], [0, 0, 0, 0, 0]])


@pytest.mark.parametrize(("sfreq", "flat", "clipped"), [(50, 8, 3), (700, 70, 7), (1000, 100, 10)])
@pytest.mark.parametrize("piece", [1, 5, 37, 10**6])
def test_damage_is_every_run_that_is_long_enough(sfreq, flat, clipped, piece):
    rng = np.random.default_rng(0)
    lengths = rng.choice([1, 2, clipped - 1, clipped, flat - 1, flat], 400)
    row = np.repeat(rng.choice([-2, -1, 0, 1, 2, np.nan], 400), lengths).astype(np.float32)
    data = np.array([row, row[::-1]])
    scan, masks = Scan(data, slice(0, 2), sfreq), np.zeros(data.shape, bool)
    for at in range(0, len(row), piece):
        scan.add(data[:, at : at + piece], at)
    for rows, first, mask in scan.damage(rails([scan], 2)):
        masks[rows, first : first + mask.shape[1]] |= mask
    for values, found in zip(data, masks, strict=True):
        runs = [(value, len(list(run))) for value, run in groupby(values)]
        bad = [np.isnan(value) or n >= (clipped if abs(value) == 2 else flat) for value, n in runs]
        assert_array_equal(found, np.repeat(bad, [n for _, n in runs]))
