"""Who gets in, and what is turned away before any route sees it."""

import re

import httpx
import pytest

from monitor.service.token import current_token
from monitor.web import access, actions, api, health, login, pages
from monitor.web.guard import MAX_BODY_BYTES
from tests.wardpages import HOUR, NOW, served

ROUTES = [
    (method, route.path)
    for module in (api, actions, health, login, pages)
    for route in module.router.routes
    for method in route.methods
]
PUBLIC = {"/login", "/logout", "/healthz", "/metrics", "/static/{name}"}
PATIENTS, DIARY = "/api/v1/patients", "/api/v1/patients/P-calm/diary"


@pytest.fixture(scope="module")
def stranger(reader):
    with httpx.Client(base_url=reader.base_url, trust_env=False) as client:
        yield client


def test_the_list_of_routes_is_whole_and_none_arms(reader):
    paths = reader.get("/api/v1/openapi.json").json()["paths"]
    assert {(verb.upper(), path) for path in paths for verb in paths[path]} <= set(ROUTES)
    changing = {path.rsplit("/")[-1] for method, path in ROUTES if method != "GET"}
    assert changing == {"diary", "acknowledge", "disarm", "login", "logout"}


@pytest.mark.parametrize(("method", "path"), [each for each in ROUTES if each[1] not in PUBLIC])
def test_every_other_route_needs_the_token(reader, stranger, method, path):
    token = reader.headers["authorization"].split()[1]
    url = path.format(patient="P-raised", block=1, alert=1, name="preservation")
    for wrong in (None, "Bearer", f"Bearer {token[:-1]}", f"Basic {token}", b"Bearer \xeb"):
        headers = {"authorization": wrong} if wrong else {}
        answer = stranger.request(method, url, headers=headers, params={"token": token})
        if path == "/":
            assert (answer.status_code, answer.headers["location"]) == (303, "/login")
        else:
            assert (answer.status_code, answer.headers["www-authenticate"]) == (401, "Bearer")
        assert "P-" not in answer.text
    if method == "GET":
        assert reader.get(url).status_code == 200


def test_a_stranger_cannot_tell_who_is_a_patient(stranger):
    assert stranger.get(f"{PATIENTS}/P-calm").text == stranger.get(f"{PATIENTS}/nobody").text
    for path in ("/login", "/healthz", "/metrics", "/openapi.json", "/static/live.js"):
        assert "P-" not in stranger.get(path).raise_for_status().text
    assert stranger.get("/static/..%2F..%2Ftoken").status_code == 401


@pytest.mark.parametrize("host", ["other.invalid", "localhost.other.invalid", "x@localhost", ""])
def test_a_foreign_host_is_refused(reader, host):
    answer = reader.get(PATIENTS, headers={"host": host})
    assert (answer.status_code, answer.json()["field"]) == (400, "Host")


def test_a_site_names_its_own_hosts(ward):
    with served(ward, allowed_hosts=["Ward.invalid"]) as client:
        for host in ("ward.INVALID:8750", "localhost", "[::1]:1"):
            assert client.get(PATIENTS, headers={"host": host}).status_code == 200


@pytest.mark.parametrize(
    "header",
    [
        {"origin": "https://other.invalid"},
        {"origin": "null"},
        {"origin": "http://127.0.0.1:1"},
        {"sec-fetch-site": "same-site"},
    ],
)
@pytest.mark.parametrize("path", [DIARY, "/login", "/api/v1/disarm"])
def test_another_sites_page_changes_nothing(reader, path, header):
    answer = reader.post(path, json={"onset": "now"}, headers=header)
    assert (answer.status_code, answer.json()["field"]) == (403, "Origin")
    assert "access-control-allow-origin" not in answer.headers


def test_a_large_body_is_refused_with_or_without_its_length(reader):
    for body in (b" " * (MAX_BODY_BYTES + 1), iter([b" " * MAX_BODY_BYTES, b" "])):
        answer = reader.post(DIARY, content=body)
        assert (answer.status_code, answer.json()["field"]) == (413, "body")
    assert reader.post(DIARY, content=b" " * MAX_BODY_BYTES).status_code == 422


def test_a_login_lasts_while_it_is_used_and_until_the_token_is_rotated(ward, run):
    times = [NOW]
    with served(ward, lambda: times[-1]) as browser:
        old = {"authorization": browser.headers.pop("authorization")}

        def log_in(to):
            return browser.post("/login", data={"token": current_token(ward), "to": to})

        answer = log_in("//other.invalid/")
        assert answer.headers["location"] == "/"
        assert "HttpOnly" in answer.headers["set-cookie"]
        assert current_token(ward) not in answer.headers["set-cookie"]
        for hours, status in ((11, 200), (22, 200), (35, 401)):
            times.append(NOW + hours * HOUR)
            assert browser.get("/patients/P-calm").status_code == status
        ((name, cookie),) = browser.cookies.items()
        prolonged = {"cookie": f"{name}={re.sub('^1', '9', cookie)}"}
        assert browser.get(PATIENTS, headers=prolonged).status_code == 401

        assert log_in("/patients/P-calm").headers["location"] == "/patients/P-calm"
        assert browser.get(PATIENTS).status_code == 200
        new = {"authorization": f"Bearer {run('token --rotate').out.strip()}"}
        answers = [browser.get(PATIENTS, headers=each) for each in ({}, old, new)]
        assert [answer.status_code for answer in answers] == [401, 401, 200]
        log_in("/")
        browser.post("/logout")
        assert browser.get(PATIENTS).status_code == 401


def test_failed_logins_are_limited_and_keep_nobody_from_stopping(client, ward, monkeypatch, caplog):
    right = {"token": current_token(ward)}
    for _ in range(access.MAX_FAILURES):
        assert client.post("/login", data={"token": "nearly-right"}).status_code == 401
    answer = client.post("/login", data=right)
    assert (answer.status_code, answer.headers["retry-after"]) == (429, "60")
    assert client.post("/api/v1/disarm").status_code == 409  # It got as far as the absent daemon.
    assert "nearly-right" not in caplog.text
    monkeypatch.setattr(access, "FAILURES_S", 0)
    assert client.post("/login", data=right).status_code == 303


def test_a_damaged_token_lets_nobody_in(client, ward, run):
    (ward / "token").write_text("\n")
    for value in (client.headers["authorization"], "Bearer", "Bearer \N{NO-BREAK SPACE}".encode()):
        assert client.get(PATIENTS, headers={"authorization": value}).status_code == 401
    assert "--rotate" in run("token", status=2).err
