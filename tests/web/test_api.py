"""What the API gives and takes, over real HTTP."""

import sqlite3
from contextlib import closing
from datetime import datetime

import pytest

from monitor.service.daemon import control
from tests.wardpages import HOUR, MARKUP, N_BLOCKS, NOW, bed, served

PATIENTS = "/api/v1/patients"
RAISED = f"{PATIENTS}/P-raised"


def get(client, path, **query):
    return client.get(path, params=query).raise_for_status().json()


def walk(client, path, **query):
    page = get(client, path, **query)
    rest = walk(client, path, **query | {"cursor": page["next"]}) if page["next"] else []
    return page["items"] + rest


def test_no_data_is_never_low_risk(reader):
    risks = {each["patient"]: each["risk"] for each in walk(reader, PATIENTS, limit=2)}
    assert {name: (risk["state"], risk["stale"]) for name, risk in risks.items()} == {
        "P-calm": ("not_raised", False),
        "P-old": ("no_data", True),
        "P-raised": ("raised", False),
        "P-stale": ("not_raised", True),
        "Zoë": ("no_data", True),
    }
    assert risks["P-old"]["models"][0]["probability"] is None
    assert risks["P-stale"]["models"][0]["basis"] == "diary"
    assert risks["P-raised"] == get(reader, f"{PATIENTS}/p-RAISED/risk")
    assert risks["P-raised"]["models"][0]["drivers"] == [{"name": "time of day", "odds_ratio": 4.8}]


@pytest.mark.parametrize(
    ("table", "count", "limit"),
    [
        ("features", 4 * N_BLOCKS, 57),
        ("forecasts", N_BLOCKS + 1, 30),
        ("blocks", N_BLOCKS, 36),
        ("windows", 2, 1),
        ("alerts", 3, 1),
        ("diary", 1, 1),
    ],
)
def test_pages_give_each_row_once_in_either_order(reader, table, count, limit):
    whole = get(reader, f"{RAISED}/{table}", limit=1000)
    assert (len(whole["items"]), whole["next"]) == (count, None)
    assert walk(reader, f"{RAISED}/{table}", limit=limit) == whole["items"]
    assert walk(reader, f"{RAISED}/{table}", limit=limit, order="newest") == whole["items"][::-1]


def test_filters(reader):
    since, until = "2025-10-28T09:30:00+01:00", "2025-10-28T10:30:00Z"
    rows = walk(reader, f"{RAISED}/features", feature="rpci", since=since, until=until)
    assert [datetime.fromisoformat(row["time"]).hour for row in rows] == [8, 9]
    assert (rows[0]["se"], rows[0]["chance"], rows[0]["flags"]) == (0.02, 0.1, ["no_response"])
    block = get(reader, f"{RAISED}/blocks/{rows[0]['block']}")
    assert (block["outcome"], block["features"]["rpci"]["value"]) == ("rejected", rows[0]["value"])
    assert reader.get(f"{PATIENTS}/P-calm/blocks/{block['block']}").status_code == 404


@pytest.mark.parametrize(
    ("path", "status", "field"),
    [
        ("/nobody", 404, "patient"),
        ("/%3Cb%3E/alerts", 404, "patient"),
        ("/P-calm/windows?model=seizure-daily", 404, "model"),
        ("/P-calm/blocks/999999", 404, "block"),
        ("/P-calm/blocks/99999999999999999999", 422, "block"),
        ("/P-calm/features?limit=0", 422, "limit"),
        ("/P-calm/features?since=2025-10-28T09:30", 422, "since"),
        ("/P-calm/features?until=9999-12-31T23:59:59-01:00", 422, "until"),
        ("/P-calm/features?featur=rpci", 422, "featur"),
        ("/P-calm/features?cursor=%C3%AB", 422, "cursor"),
        ("/P-calm/diary?order=up", 422, "order"),
    ],
)
def test_a_bad_query_names_its_field(reader, path, status, field):
    answer = reader.get(PATIENTS + path)
    assert (answer.status_code, answer.json()["field"]) == (status, field)
    assert answer.json()["detail"].startswith(f"{field}: ")


@pytest.mark.parametrize(
    ("body", "field", "says"),
    [
        (b"{}", "onset", "required"),
        (b'{"onset": 7}', "onset", "string"),
        (b'{"onset": "yesterday"}', "onset", "yesterday"),
        (b'{"onset": "\\ud800"}', "onset", ""),
        (b'{"onset": "0001-01-01"}', "onset", ""),
        (b'{"onset": "2025-10-28T12:21"}', "onset", "future"),
        (b'{"onset": "2025-10-26T02:30"}', "onset", "2025-10-26T02:30:00+02:00"),
        (b'{"onset": "now", "name": "x"}', "name", "no such field"),
        (b'{"onset": ', "body", "JSON"),
        (b"\xff", "body", ""),
        pytest.param(b"[" * 10_000, "body", "", id="deep"),
    ],
)
def test_a_bad_attack_names_its_field_and_is_not_stored(reader, body, field, says):
    headers = {"content-type": "application/json"}
    answer = reader.post(f"{RAISED}/diary", content=body, headers=headers)
    assert (answer.is_client_error, answer.json()["field"]) == (True, field)
    assert says in answer.json()["detail"]
    assert len(walk(reader, f"{RAISED}/diary")) == 1


def test_attacks_are_in_the_patients_zone_and_are_added_once(client, run):
    path = f"{PATIENTS}/Zoë/diary"
    onsets = "2025-10-27T09:00", "2025-10-27T03:30Z", "2025-10-20", "now"
    answers = [client.post(path, json={"onset": onset}) for onset in onsets]
    assert [answer.status_code for answer in answers] == [201, 200, 201, 201]
    day, timed, last = walk(client, path)
    assert (day["onset"], day["earliest"][:16]) == ("2025-10-20", "2025-10-19T18:30")
    assert timed == answers[0].json() == answers[1].json()
    assert datetime.fromisoformat(last["onset"]) == NOW
    assert "2025-10-27 09:00" in run("diary list --patient Zoë").out.replace("T", " ")


def test_the_first_to_acknowledge_stays_on_record(client):
    fault, opened = walk(client, f"{RAISED}/alerts", unacknowledged=True)
    assert fault["data"]["reason"] == MARKUP
    path = f"/alerts/{fault['alert']}/acknowledge"
    assert client.post(f"{PATIENTS}/P-calm{path}").status_code == 404
    assert client.post(RAISED + path, json={"operator": "a\nb"}).json()["field"] == "operator"
    first = client.post(RAISED + path, json={"operator": "Kim"}).json()
    assert (first["acknowledged_by"], client.post(RAISED + path).json()) == ("Kim", first)
    assert walk(client, f"{RAISED}/alerts", unacknowledged=True) == [opened]
    assert get(client, RAISED)["n_unacknowledged"] == 1


def test_a_forecast_that_has_run_out_says_nothing(ward):
    with served(ward, lambda: NOW + HOUR) as client:
        assert get(client, f"{PATIENTS}/P-calm/risk")["state"] == "no_data"


def test_health_and_metrics_name_nobody(reader):
    assert get(reader, "/healthz") == {"status": "ok", "daemon": "stopped"}
    text = reader.get("/metrics").text
    assert "P-" not in text
    assert "Zo" not in text
    figures = dict(line.split() for line in text.splitlines() if line[0] != "#")
    assert (figures["excitability_patients"], figures["excitability_daemon_up"]) == ("5.0", "0.0")
    assert figures["excitability_patients_stale"] == "3.0"


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b'{"operator": 7}', b'{"command": "arm"}'])
def test_nothing_in_its_body_holds_up_a_stop_or_reaches_the_daemon(client, ward, body):
    heard = []
    with control.serving(ward, lambda request, _: heard.append(request) or {"beds": [bed()]}):
        assert client.post("/api/v1/disarm", content=body).json()["beds"][0]["armed"] is False
    (request,) = heard
    assert (request["command"], request["patient"], request["operator"]) == (
        "disarm",
        None,
        "the API",
    )


def test_a_stop_that_is_not_confirmed_is_no_success(client, ward):
    def stop():
        answer = client.post(f"{PATIENTS}/P-calm/disarm")
        assert answer.status_code == 409
        return answer.json()["detail"]

    assert "No daemon runs" in stop()
    with control.serving(ward, lambda *_: {"beds": [bed(is_safe=False)]}):
        assert "has not confirmed" in stop()
        left_behind = (ward / "daemon.json").read_bytes()
    (ward / "daemon.json").write_bytes(left_behind)
    assert "may have left a stimulator live" in stop()
    assert get(client, RAISED)["daemon"] == "crashed"
    assert "The daemon has died" in client.get("/").text


def test_a_stop_needs_no_store(client, ward):
    with closing(sqlite3.connect(ward / "store.sqlite")) as other:
        other.execute("ALTER TABLE patients RENAME TO gone")
    with control.serving(ward, lambda *_: {"beds": [bed()]}):
        assert client.get(RAISED).status_code == client.get("/healthz").status_code == 503
        assert "excitability_store_up 0.0" in client.get("/metrics").text
        assert "Stop stimulation of P-calm" in client.get("/").text
        assert client.post(f"{PATIENTS}/P-calm/disarm").status_code == 200
