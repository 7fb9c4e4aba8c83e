"""Cleaning steps one at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from monitor.cleaning.bridging import bridge
from monitor.cleaning.filters import Outputs, filter_backward
from monitor.cleaning.mending import Mended
from monitor.cleaning.montage import build_montage
from monitor.cleaning.polarity import pair_polarities
from monitor.cleaning.response import SIGNIFICANCE, response_p_value
from monitor.core.block import Pulse, Trials
from monitor.core.numerics import biquads
from monitor.core.settings.schedule import Channels, Cleaning


def filter_all(data, sfreq, settings):
    places, out = np.arange(data.shape[1]), np.empty(data.shape, np.float32)
    outputs = Outputs(places.astype(float), places, np.full_like(places, len(places)), out.ravel())
    filter_backward(Mended(data, sfreq), outputs, settings)
    return out


def test_ringing_lands_before_the_stimulus():
    spike = np.zeros((1, 10_000))
    spike[0, 5000] = 1
    filtered = filter_all(spike, 5000, Cleaning(smooth_s=0.002))[0]
    assert not filtered[5001:].any()
    assert filtered[:5001].sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("sfreq", "hz"), [(128, 50), (128, 60), (256, 49.95), (5000, 60.05)])
def test_hum_is_gone_to_the_very_edges(sfreq, hz):
    hum = 100 + np.sin(2 * np.pi * hz * np.arange(2 * sfreq) / sfreq + 1)[None]
    assert np.ptp(filter_all(hum, sfreq, Cleaning())) < 0.1


@pytest.mark.parametrize(("hz", "gain"), [(10, 1), (40, 0.98), (95, 0.707)])
def test_gain(hz, gain):
    sine = np.sin(2 * np.pi * hz * np.arange(20_000) / 5000)[None]
    middle = filter_all(sine, 5000, Cleaning())[0, 5000:10_000]
    assert np.sqrt(2) * middle.std() == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize("sfreq", [128, 1000, 30_000])
def test_filter_designs_are_scipys(sfreq):
    for ours, edges, kind in [
        (biquads.low_pass, 45, "lowpass"),
        (biquads.band_pass, (0.5, 3), "bandpass"),
        (biquads.band_pass, (10, 60), "bandpass"),
        (biquads.band_stop, (48, 52), "bandstop"),
    ]:
        both = ours(edges, sfreq), signal.butter(2, edges, kind, fs=sfreq, output="sos")
        responses = [signal.sosfreqz(each, np.linspace(0.1, 63, 200), fs=sfreq)[1] for each in both]
        assert_allclose(*responses, atol=1e-6)


def test_bridge_is_a_straight_line():
    line = np.arange(20.0)[None]
    data = line.copy()
    data[0, 9:13] = 1000
    bridge(data, 10, (-0.002, 0.003), 1000, (50, 60))
    assert_allclose(data, line)


def test_bridge_carries_hum_across():
    time = np.arange(1000) / 1000
    hum = (3 * time + 100 * np.sin(2 * np.pi * 50 * time + 1))[None]
    data = hum.copy()
    data[0, 500:510] = 5000
    bridge(data, 500, (-0.002, 0.015), 1000, (50, 60))
    assert_allclose(data, hum, atol=1e-6)


def test_bipolar_pairs_good_neighbours_along_shafts_and_both_axes_of_a_grid():
    names = ("LA1", "LA2", "LA3", "LA4", "LB'09", "LB'10", *(f"G{n}" for n in range(1, 5)))
    good = np.delete(np.arange(10), 2)
    montage = build_montage(names, good, Channels(reference="bipolar", grid_columns={"G": 2}))
    assert montage.names == ("G1-G2", "G1-G3", "G2-G4", "G3-G4", "LA1-LA2", "LB'09-LB'10")
    data = np.arange(10, dtype=np.float32).reshape(1, 10, 1) ** 2
    assert_array_equal(montage.apply(data).ravel(), [-13, -28, -32, -17, -1, -9])


def test_average_leaves_out_bad_channels():
    data = np.random.default_rng(0).normal(size=(2, 20, 5)).astype(np.float32)
    names = tuple(f"E{n}" for n in range(20))
    montage = build_montage(names, np.arange(1, 20), Channels(reference="average"))
    assert_allclose(
        montage.apply(data), data[:, 1:] - data[:, 1:].mean(1, keepdims=True), atol=1e-6
    )


def test_mastoids_are_the_reference_and_no_channel():
    montage = build_montage(("Cz", "M1", "Oz", "M2"), np.arange(4), Channels(reference="mastoids"))
    assert montage.names == ("Cz", "Oz")
    assert_array_equal(montage.apply(np.float32([[[10], [2], [20], [4]]])).ravel(), [7, 17])


@pytest.mark.parametrize(
    ("names", "good"),
    [(("Cz", "M1", "M2"), [0, 1]), (("A1", "A2", "A3"), [0, 1, 2]), (("Cz", "Oz"), [0, 1])],
)
def test_without_both_mastoids_the_recorded_reference_stays(names, good):
    assert (
        build_montage(names, np.array(good), Channels(reference="mastoids")).reference == "recorded"
    )


def test_polarities_pair_in_order_within_each_intensity():
    given = [(1, 50), (1, 50), (1, 52), (-1, 52), (-1, 50), (-1, 50), (-1, 50), (1, 54)]
    pulses = {i: Pulse(0, i, i, polarity=p, intensity=level) for i, (p, level) in enumerate(given)}
    assert pair_polarities(pulses) == [(0, 4), (1, 5), (2, 3)]


def p_value(data):
    return response_p_value(Trials(data, 250, 0, np.full(len(data), np.inf)), (0.015, 0.315))


def test_response_check_holds_its_false_positive_rate():
    noise = np.random.default_rng(0).normal(size=(600, 12, 4, 80)).cumsum(axis=3)
    p_values = np.array([p_value(block) for block in noise])
    assert np.mean(p_values <= SIGNIFICANCE) < 0.025
    assert np.mean(p_values <= 0.25) == pytest.approx(0.25, abs=0.06)


def test_response_check_finds_an_early_response_in_one_contact_of_many():
    data = np.random.default_rng(0).normal(size=(40, 60, 80))
    data[:, 17, 4:20] += 1.5 * np.sin(2 * np.pi * 30 * np.arange(16) / 250)
    assert p_value(data) <= SIGNIFICANCE
