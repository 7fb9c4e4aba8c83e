"""Whatever another library writes, the project's own readers give back."""

from datetime import datetime

import edfio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from monitor.recordings.formats.readers import open_recording
from monitor.recordings.tables.dates import parse_when

STARTS = st.datetimes(datetime(2001, 1, 2), datetime(2084, 1, 1))
LABELS = st.text("abé仰 ,;=1+-", min_size=1, max_size=9).map(lambda text: f"x{text}x")


@given(
    counts=st.lists(st.integers(1, 300), min_size=1, max_size=5),
    record_s=st.sampled_from([0.125, 0.5, 1, 4]),
    n_records=st.integers(1, 9),
    notes=st.dictionaries(st.integers(0, 99), LABELS, max_size=6),
    start=STARTS,
    is_bdf=st.booleans(),
)
def test_edf_and_bdf(tmp_path_factory, counts, record_s, n_records, notes, start, is_bdf):
    path, rng = tmp_path_factory.mktemp("edf") / "a.edf", np.random.default_rng(0)
    kind, signal_kind = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [signal_kind(rng.normal(9, 50, n * n_records), n / record_s) for n in counts]
    times = {share * record_s * n_records / 100: text for share, text in sorted(notes.items())}
    kind(
        signals,
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
        data_record_duration=record_s,
        annotations=[edfio.EdfAnnotation(at_s, None, text) for at_s, text in times.items()],
    ).write(path)
    recording = open_recording(path)
    assert recording.start == start
    assert [marker.label for marker in recording.markers] == list(times.values())
    assert [marker.at_s for marker in recording.markers] == pytest.approx(list(times), abs=1e-6)
    for index, signal in enumerate(signals):
        first, stop = sorted(rng.choice(len(signal.data) + 1, 2, replace=False))
        assert recording.signals[index].sfreq == signal.sampling_frequency
        assert_allclose(recording.read([index], first, stop)[0], signal.data[first:stop], atol=1e-6)


@given(
    names=st.lists(LABELS, min_size=1, max_size=5, unique=True),
    sfreq=st.sampled_from([128, 250, 512, 600, 2048, 5000]),
    onsets=st.sets(st.integers(0, 199), min_size=1, max_size=9).map(sorted),
    layout=st.sampled_from(["binary_int16", "binary_float32"]),
    start=STARTS,
)
def test_brainvision(tmp_path_factory, names, sfreq, onsets, layout, start):
    import pybv

    folder, data = tmp_path_factory.mktemp("bv"), np.random.default_rng(0).normal(0, 50, (5, 200))
    pybv.write_brainvision(
        data=data[: len(names)] * 1e-6,
        sfreq=sfreq,
        ch_names=names,
        fname_base="a",
        folder_out=folder,
        events=np.column_stack([onsets, np.ones(len(onsets), int)]),
        fmt=layout,
        meas_date=start,
    )
    recording = open_recording(folder / "a.vhdr")
    assert [(s.label, s.sfreq) for s in recording.signals] == [(name, sfreq) for name in names]
    assert [round(marker.at_s * sfreq) for marker in recording.markers] == onsets
    assert recording.start == start
    assert_allclose(recording.read(range(len(names)), 0, 200), data[: len(names)], atol=0.1)


@given(
    moment=STARTS.map(lambda each: each.replace(second=0, microsecond=0)),
    layout=st.sampled_from(
        ["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y %H:%M:%S"]
    ),
)
def test_dates(moment, layout):
    assert parse_when(moment.strftime(layout), day_first=layout[:2] != "%m") == moment
