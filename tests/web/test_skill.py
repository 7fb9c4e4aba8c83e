"""What the pages and the API say of real forecasts: their drivers, their scores and notices."""

import html
import math
from contextlib import closing
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from monitor.core.diary import Attack, Diary, Span
from monitor.core.forecast import Forecast, State
from monitor.core.measurement import CORE_FEATURES, Measurement, Value
from monitor.service.forecasting import update_forecasts
from monitor.service.models import load_model
from monitor.service.pipeline import load_schedule
from monitor.store.blocks import Origin, save_measurements
from monitor.store.database import Store
from monitor.store.diaries import TYPED, add_to_diary
from monitor.store.forecasts import Due, current_track, issue
from monitor.store.patients import Patient, ensure_patient, find_patient
from monitor.store.series import Protocol
from monitor.web import words
from tests.wardpages import HOUR, NOW, served
from tests.web.test_api import get, walk

PATIENT = Patient("p", ZoneInfo("Asia/Kolkata"))  # Its hours begin at half past.
URL = "/api/v1/patients/p"


def follow(home, values, live_hours):
    """Replay a record of hourly blocks and attacks at random, and issue its last hours live."""
    model, start, days = load_model("seizure-hourly"), NOW - len(values) * HOUR, len(values) // 24
    blocks = []
    for hour, row in enumerate(values.tolist()):
        own = dict(zip(CORE_FEATURES, (Value(each, 0.03, 0.1, 100) for each in row), strict=True))
        facts = (), own, {"channels": []}, {}, str(hour)
        blocks.append(Measurement(start + hour * HOUR, 300, "active", 100, 100, *facts))
    onsets = start + 24 * HOUR * np.random.default_rng(1).uniform(0, days - 1, days // 2)
    diary = Diary(tuple(Attack(onset, onset) for onset in onsets), (Span(start, NOW),))
    with closing(Store(home)) as store:
        with store.writing() as connection:
            ensure_patient(connection, PATIENT, NOW)
            add_to_diary(connection, PATIENT, diary, TYPED, NOW)
            protocol = Protocol(PATIENT, load_schedule("ieeg-probe"))
            save_measurements(connection, protocol, Origin("file", "file", {}), blocks, NOW)
        for back in range(live_hours, -1, -1):
            update_forecasts(store, PATIENT, model, NOW - back * HOUR, live=True)


def test_noise_is_scored_as_issued_and_is_not_said_to_work(home):
    follow(home, np.random.default_rng(0).normal(0.5, 0.05, (24 * 40, 4)), live_hours=3)
    with served(home) as client:
        (skill,) = get(client, f"{URL}/skill")["models"]
        issued = [row for row in walk(client, f"{URL}/forecasts", limit=1000) if row["probability"]]
        onsets = [row["onset"] for row in walk(client, f"{URL}/diary")]
        pages = [client.get(f"/patients/p/{name}").text for name in ("skill", "report")]
    over = issued[:-1]
    struck = [any(row["time"] <= onset < row["end"] for onset in onsets) for row in over]
    auc = roc_auc_score(struck, [row["probability"] for row in over])
    assert skill["auc"] == pytest.approx(auc)
    assert skill["intervals"]["auc"][0] < auc < skill["intervals"]["auc"][1]
    counts = len(over), len(over) - 3, sum(struck)
    assert (skill["n_horizons"], skill["n_replayed"], skill["n_attacks"]) == counts
    assert "should not be relied on" in skill["verdict"]
    for page in map(html.unescape, pages):
        assert skill["verdict"] in page
        assert f"<td>{auc:.2f} (" in page
        assert f"{len(over) - 3} of {len(over)} forecasts were worked out afterwards" in page
    for row in issued:
        odds, usual = (row[name] / (1 - row[name]) for name in ("probability", "base_rate"))
        moved = math.prod(driver["odds_ratio"] for driver in row["drivers"])
        assert moved == pytest.approx(odds / usual, rel=0.1)  # The smallest are not listed.
    assert {level["feature"] for level in issued[-1]["levels"]} >= {"rpci", "nnei"}


def test_a_short_record_has_no_scores(reader):
    (skill,) = get(reader, "/api/v1/patients/P-raised/skill")["models"]
    assert skill["too_short"] in skill["verdict"]
    assert {skill[name] for name in (*skill["intervals"], "p_value")} == {None}
    assert get(reader, "/api/v1/patients/Zoë/skill") == {"models": []}


def test_a_change_from_baseline_is_not_shown_as_a_risk(home):
    values = np.random.default_rng(0).normal(0.5, 0.05, (24 * 7, 4))
    values[-24:, 0] += 0.3
    follow(home, values, live_hours=0)
    with served(home) as client:
        page = client.get("/patients/p").text
        assert get(client, f"{URL}/risk")["state"] == State.LEARNING
    assert "rPCI has risen. This is a change, not a forecast." in page
    assert "There is no forecast to explain" in page


def test_a_forecast_at_the_usual_rate_says_so(reader):
    assert "Nothing moves it from the usual rate" in reader.get("/patients/P-calm").text


def test_a_high_risk_that_opens_no_window_is_not_shown_as_calm(client, ward):
    assert not get(client, "/api/v1/patients/P-calm/risk")["models"][0]["held_back"]
    high = Forecast(NOW, NOW + HOUR, State.NOT_RAISED, 0.06, 0.02, "diary+probing")
    with closing(Store(ward)) as store, store.writing() as connection:
        patient, model = find_patient(connection, "P-calm"), load_model("seizure-hourly")
        track = current_track(connection, patient, model)
        issue(connection, patient, model, track, Due([high], [], {}), NOW)
    assert get(client, "/api/v1/patients/P-calm/risk")["models"][0]["held_back"]
    for path in ("/", "/patients/P-calm", "/patients/P-calm/report"):
        page = client.get(path).text
        assert ("Risk above usual" in page, "Risk not raised" in page) == (True, False)


def test_a_score_is_written_with_its_interval():
    assert words.estimate((-0.0001, -0.02, 0.1), ".3f") == "0.000 (\N{MINUS SIGN}0.020 to 0.100)"
    assert words.estimate((0.3, 0, 0.73), ".0%").split() == ["30", "%", "(0", "to", "73)"]
    assert words.estimate((None, None, None), ".0%") == "–"
