"""From the outbox to a consumer, on a clock that the test moves."""

import json
import shutil
from contextlib import closing
from datetime import timedelta
from zoneinfo import ZoneInfo

import jsonschema
import pytest

from monitor.alerts import posting
from monitor.alerts.messages import ALERT_TYPES, json_schema
from monitor.core.clock import now
from monitor.service.daemon.main import only_daemon
from monitor.service.webhooks.courier import Courier, sender_lock
from monitor.service.webhooks.demo import demo_endpoint, send_stored
from monitor.service.webhooks.health import Health, endpoint_health, undelivered
from monitor.service.webhooks.site import load_webhooks
from monitor.store.alerts import add_alert
from monitor.store.database import Store
from monitor.store.deliveries import Deliveries, forget_others
from monitor.store.patients import DEMO_ID, Patient, ensure_patient, erase_patient
from tests.hooks import PATIENT, alert, hook, numbers, replies
from tests.paths import ROOT
from tests.ward import FakeClock, write_site

HOUR, DAY_S = timedelta(hours=1), 86400
OPENED, CLOSED = "risk_window.opened", "risk_window.closed"
RISK = {"model": "m", "track": 1, "state": "raised", "probability": 0.2, "base_rate": 0.05}


class Desk:
    """A sender's parts, without its process."""

    def __init__(self, home):
        self.home, self.store, self.book = home, Store(home), Deliveries(home)
        self.clock = FakeClock(now() + timedelta(minutes=1))

    def start(self, *hooks):
        if hooks:
            write_site(self.home, webhooks=list(hooks))
        self.webhooks = load_webhooks(self.home)
        (endpoint,) = self.webhooks.endpoints
        self.courier = Courier(self.webhooks, endpoint, self.store, self.book, self.clock)

    def alert(self, *facts, **more):
        self.clock.sleep(0.001)
        alert(self.store, *facts, **{"now": self.clock.now()} | more)

    def window(self, kind, hours_ago=0, **data):
        start = self.clock.now() - hours_ago * HOUR
        self.alert(kind, RISK | data, (start, start + HOUR))

    def steps(self, *pauses_s):
        for pause_s in pauses_s or (0,):
            self.clock.sleep(pause_s)
            self.courier.step()

    @property
    def health(self):
        with sender_lock(self.home):
            return endpoint_health(self.webhooks)[0]


@pytest.fixture(autouse=True)
def signed_in_real_time(monkeypatch):
    """The verifier reads the real clock, and allows five minutes."""
    sign = posting.signed_headers
    monkeypatch.setattr(posting, "signed_headers", lambda *what: sign(*what[:2], now()))


@pytest.fixture
def desk(home, consumer):
    desk = Desk(home)
    desk.start(hook(consumer))
    with closing(desk.book):
        yield desk


def test_every_type_fits_the_published_schema_and_holds_no_free_text(desk, consumer, run):
    desk.start(hook(consumer, heartbeat_s=60))
    start = desk.clock.now().replace(microsecond=0).astimezone(ZoneInfo("Asia/Kolkata"))
    data = RISK | {"series": 2, "feature": "rpci", "direction": "up", "newest": start.isoformat()}
    data |= {"cause": "operator", "reason": "Disarmed by Kim.", "patient": "Kim", "path": "/Kim"}
    for kind in ALERT_TYPES:
        is_technical = "cause" in ALERT_TYPES[kind].fields
        desk.alert(kind, data, None if is_technical else (start, start + HOUR), now=start)
    desk.steps(0, 0)
    run("webhooks test")
    published = json.loads((ROOT / "docs/webhooks.schema.json").read_bytes())
    assert published == run("webhooks schema").json
    kinds = [kind["properties"]["type"]["const"] for kind in published["oneOf"]]
    assert [event["type"] for event in consumer.accepted] == kinds
    for request in consumer.requests:
        jsonschema.validate(request.event, published)
        assert b"Kim" not in request.body
        assert set(request.event["data"]) <= set(published["properties"]["data"]["properties"])
    assert "no all-clear" in published["oneOf"][1]["description"]
    lives = [start.fromisoformat(e["data"]["expires_at"]) - start for e in consumer.accepted[:7]]
    assert lives == [hours * HOUR for hours in (25, 1, 25, 25, 24, 24, 24)]
    del consumer.accepted[0]["data"]["state"]
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(consumer.accepted[0], published)


def test_simulated_patients_are_marked_and_unknown_numbers_are_null(desk, consumer):
    desk.window(CLOSED, state="no_data", probability=float("nan"), base_rate=None)
    desk.alert(patient=Patient("sim", PATIENT.zone, simulated=True))
    desk.steps()
    real, simulated = (event["data"] for event in consumer.accepted)
    assert (real["simulated"], simulated["simulated"], real["probability"]) == (False, True, None)
    jsonschema.validate(consumer.accepted[0], json_schema())


def test_an_alert_that_is_rolled_back_is_not_sent(desk, consumer):
    desk.alert()
    with pytest.raises(KeyboardInterrupt), desk.store.writing() as connection:
        add_alert(connection, PATIENT, desk.clock.now(), "device.fault", {"cause": "device"})
        raise KeyboardInterrupt
    desk.steps(0, 100)
    assert [event["type"] for event in consumer.accepted] == ["block.aborted"]


def test_delivery_goes_on_while_a_bed_holds_the_stores_write_lock(desk, consumer):
    desk.alert()
    with desk.store.writing():
        desk.start()
        desk.steps()
    assert (numbers(consumer.accepted), desk.health) == ([1], Health("ward", "ok", 0, 0, None))


def test_history_pages_nobody_but_an_announced_window_is_closed(desk, consumer):
    desk.window(OPENED, hours_ago=9)
    desk.window(CLOSED, hours_ago=8)
    desk.window(OPENED)
    desk.clock.sleep(5 * 3600)
    desk.window(CLOSED, hours_ago=8, track=2)  # It ends an older window.
    desk.window(CLOSED, hours_ago=4, model="other")
    desk.window(CLOSED, hours_ago=4)
    desk.window(OPENED, hours_ago=3)
    desk.window(CLOSED, hours_ago=2)
    desk.steps()
    assert numbers(consumer.accepted) == [3, 6]
    assert [event["data"]["replayed"] for event in consumer.accepted] == [False, True]


def test_a_window_that_is_found_late_and_is_still_open_is_news(desk, consumer):
    found = desk.clock.now().replace(microsecond=0)
    horizon = found - 30 * HOUR, found - 29 * HOUR
    with desk.store.writing() as connection:
        ensure_patient(connection, PATIENT, found)
        add_alert(connection, PATIENT, found, OPENED, RISK, horizon, still_holds=True)
    desk.steps()
    (data,) = (event["data"] for event in consumer.accepted)
    assert (data["replayed"], found.fromisoformat(data["expires_at"])) == (False, found + 24 * HOUR)


def test_the_demos_patient_pages_none_of_the_sites_consumers(desk, consumer):
    desk.alert(patient=Patient(DEMO_ID, PATIENT.zone, simulated=True))
    desk.alert()
    desk.steps()
    assert numbers(consumer.accepted) == [2]


def test_an_endpoint_gets_its_own_events_from_when_it_was_added(desk, consumer):
    desk.alert("device.fault", now=now() - timedelta(minutes=1))
    write_site(desk.home, webhooks=[hook(consumer, "new", events=["device.fault"])])
    desk.alert("block.aborted")
    desk.alert("device.fault")  # No sender has seen the endpoint yet.
    assert endpoint_health(load_webhooks(desk.home)) == [Health("new", "no_sender", 1, 0, None)]
    desk.start()
    desk.steps()
    desk.start(hook(consumer, "new"))
    desk.steps()
    assert numbers(consumer.accepted) == [3]


def test_retries_back_off_keep_the_id_and_order_and_outlast_a_restart(desk, consumer):
    consumer.reply = replies(500, 503, (429, {"retry-after": "600"}))
    desk.alert()
    desk.alert()
    counts = []
    for pause_s in (0, 0.4, 0.3, 0.9, 0.4, 599):
        desk.start()
        desk.steps(pause_s)
        counts.append(len(consumer.requests))
    assert counts == [1, 1, 2, 2, 3, 3]
    assert desk.health == Health("ward", "failing", 2, 0, "HTTP 429 Too Many Requests")
    desk.steps(2, 100)
    assert numbers(each.event for each in consumer.requests) == [1, 1, 1, 1, 2]
    assert len({(each.headers["webhook-id"], each.body) for each in consumer.requests}) == 2
    assert desk.health == Health("ward", "ok", 0, 0, None)


def test_a_clock_that_is_set_back_holds_nothing_up(desk, consumer):
    consumer.reply = replies(503)
    desk.alert()
    desk.steps()
    desk.clock.error_s = -DAY_S
    desk.alert()
    desk.steps(1)
    assert numbers(consumer.accepted) == [1, 2]


@pytest.mark.parametrize("refusal", [400, 500, "drop"])
def test_one_message_that_is_always_refused_lets_the_others_by(desk, consumer, refusal):
    consumer.reply = lambda event: refusal if event["data"]["alert"] == 1 else 204
    desk.alert()
    desk.alert()
    desk.steps(0, 0.7, 1.3, 2.5, 5)
    assert consumer.accepted == []
    desk.steps(10, 1, 1)
    assert (len(consumer.requests), numbers(consumer.accepted)) == (7, [2])
    desk.alert()
    desk.steps()
    assert (numbers(consumer.accepted), desk.health[1:4]) == ([2, 3], ("failing", 1, 0))
    consumer.reply = replies()
    desk.steps(61)
    assert numbers(consumer.accepted) == [2, 3, 1]


def test_an_expired_message_is_still_delivered_unchanged(desk, consumer):
    consumer.reply = replies(503)
    desk.window(CLOSED, state="not_raised")
    desk.steps(0, 2 * DAY_S)
    assert [each.body for each in consumer.requests] == [consumer.requests[0].body] * 2
    assert numbers(consumer.accepted) == [1]


def test_after_three_days_a_message_waits_for_resend_and_later_ones_go(desk, consumer, run):
    consumer.stop()
    desk.alert()
    desk.alert()
    desk.steps(0, 3 * DAY_S + 1)
    consumer.start()
    desk.alert()
    desk.steps(100)
    assert (numbers(consumer.accepted), desk.health[1:4]) == ([3], ("ok", 0, 2))
    first, second = run("webhooks failures --json").json["messages"]
    assert (first["state"], second["error"]) == ("failed", "no connection could be made")
    assert "nothing changed" in run("webhooks resend", first["id"], "msg_0", status=2).err
    assert "Delivered 1 of 1" in run("webhooks resend", second["id"]).out
    assert consumer.requests[-1].headers["webhook-id"] == second["id"]
    with sender_lock(desk.home):
        assert "Queued 1 message" in run("webhooks resend").out
        queued = {"n_queued": 1, "n_delivered": None, "messages": None}
        assert run("webhooks resend --json").json == queued
    desk.steps()
    assert numbers(consumer.accepted) == [3, 2, 1]
    assert run("webhooks failures").out == run("webhooks resend").out == ""


def test_alerts_that_no_sender_saw_for_days_are_listed_and_not_sent(desk, consumer):
    desk.alert()
    desk.steps(4 * DAY_S)
    assert consumer.requests == []
    assert [each.error for each in undelivered(desk.webhooks)] == ["no sender ran for 3 days"]


@pytest.mark.parametrize("remedy", ["resend", "new url"])
def test_gone_disables_the_endpoint_and_loses_nothing(desk, consumer, run, remedy):
    consumer.reply = replies(410)
    desk.alert()
    desk.steps()
    desk.start()
    desk.alert()
    desk.steps(100)
    assert len(consumer.requests) == 1
    assert "ward: DISABLED (HTTP 410 Gone). 0 pending, 2 failed" in run("status", status=1).out
    if remedy == "resend":
        run("webhooks resend --endpoint ward")
    else:
        desk.start(hook(consumer, url=consumer.url + "2"))
    desk.alert()
    desk.steps()
    assert numbers(consumer.accepted) == ([1, 2, 3] if remedy == "resend" else [3])


def test_an_endpoint_that_left_the_site_keeps_its_failures_and_returns_anew(desk, consumer):
    consumer.reply = replies(503)
    desk.alert()
    desk.steps()
    with desk.book.writing() as connection:
        forget_others(connection, ["other"])
    desk.start(hook(consumer, events=["device.fault"]))
    desk.steps(100)
    assert (consumer.accepted, desk.health[1:4]) == ([], ("ok", 0, 1))


def test_a_restored_store_that_uses_numbers_again_loses_no_alert(desk, consumer, tmp_path):
    desk.alert()
    shutil.copy(desk.store.path, tmp_path / "backup")
    desk.alert()
    desk.alert()
    desk.steps()
    shutil.copy(tmp_path / "backup", desk.store.path)
    desk.alert("device.fault")
    desk.start()
    desk.steps()
    assert numbers(consumer.accepted) == [1, 2, 3, 2]
    assert len({each.headers["webhook-id"] for each in consumer.requests}) == 4
    with desk.store.writing() as connection:
        erase_patient(connection, PATIENT)
    desk.start()
    desk.alert()
    desk.steps()
    assert len(consumer.accepted) == 5


def test_heartbeats_follow_alerts_tell_of_the_daemon_and_are_not_retried(desk, consumer):
    desk.start(hook(consumer, heartbeat_s=60))
    consumer.reply = replies(503, 204, 500)
    desk.alert()
    desk.steps(0, 0.1, 1, 0, 30)
    assert desk.health == Health("ward", "failing", 0, 0, "HTTP 500 Internal Server Error")
    with only_daemon(desk.home):
        desk.steps(31)
    events = [each.event for each in consumer.requests]
    assert [each["data"].get("daemon_running") for each in events] == [None, None, False, True]
    assert desk.health.state == "ok"


def demo(desk, consumer):
    for hours_ago in (9, 7, 5):
        desk.window(OPENED, hours_ago)
    start_s, endpoint = desk.clock.true_s, demo_endpoint(consumer.url, consumer.secret[6:])
    count, left = send_stored(desk.store, PATIENT, endpoint, desk.clock)
    assert count + len(left) == 3
    return left, desk.clock.true_s - start_s


@pytest.mark.parametrize("first", [[500] * 8, [(503, {"retry-after": "20"})], ["drop", 204] * 3])
def test_the_demo_sends_history_in_order_through_the_first_failures(desk, consumer, first):
    consumer.reply = replies(*first)
    assert demo(desk, consumer)[0] == []
    assert numbers(consumer.accepted) == [1, 2, 3]


def test_the_demo_waits_for_a_consumer_that_is_down_for_a_while(desk, consumer):
    consumer.stop()

    def meddle():
        if desk.clock.true_s > 30:
            desk.clock.meddle = lambda: None
            consumer.start()

    desk.clock.meddle = meddle
    assert demo(desk, consumer)[0] == []
    assert numbers(consumer.accepted) == [1, 2, 3]


@pytest.mark.parametrize("reply", [503, 500, 410, (429, {"retry-after": "600"})])
def test_a_dead_consumer_holds_the_demo_for_under_a_minute(desk, consumer, reply):
    consumer.reply = lambda event: reply
    left, took_s = demo(desk, consumer)
    assert [each.error[:4] for each in left] == ["HTTP"] * 3
    assert took_s < 46


def test_the_demo_passes_over_a_message_that_is_always_refused(desk, consumer):
    consumer.reply = lambda event: 400 if event["data"]["alert"] == 2 else 204
    (left,), _ = demo(desk, consumer)
    assert (left.attempts, numbers(consumer.accepted)) == (10, [1, 3])
