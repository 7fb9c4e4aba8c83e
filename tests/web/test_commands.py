"""`serve`, `token` and `report`, and the `[web]` table."""

import re
import socket
import ssl
import subprocess
import sys

import httpx
import pytest
import trustme

from tests.ward import write_site
from tests.wardpages import MARKUP, served

posix = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals and permissions")


@posix
def test_serve_logs_no_token_and_no_patient(ward, run):
    command = [sys.executable, "-m", "monitor", "serve", "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            log = process.stderr.readline()
            url, token = re.search(r"http://127\.0\.0\.1:\d+", log)[0], run("token").out.strip()
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
                assert client.get(f"/patients/P-calm?token={token}").status_code == 401
                assert client.post("/login", data={"token": token + "x"}).status_code == 401
                assert client.post("/login", data={"token": "x", "name": token}).status_code == 422
                assert client.post("/login", data={"token": token}).status_code == 303
                assert client.get("/patients/P-calm").status_code == 200
        finally:
            process.terminate()
        log += process.stderr.read()
    assert process.returncode == 0
    assert "A login from 127.0.0.1 failed" in log
    assert token not in log
    assert "P-calm" not in log
    assert (ward / "token").stat().st_mode & 0o077 == 0


def test_a_port_in_use_is_reported(run, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("os.umask", lambda _: 0)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "another --port" in run("serve --port", taken.getsockname()[1], status=1).err


def test_tls(ward):
    authority, trusted = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(trusted)
    both = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    both.write_to_path(ward / "ward.pem")
    with served(ward, verify=trusted, tls_certificate="ward.pem") as client:
        assert client.base_url.scheme == "https"
        token = client.headers.pop("authorization").split()[1]
        assert "Secure" in client.post("/login", data={"token": token}).headers["set-cookie"]
        assert client.get("/api/v1/patients").status_code == 200


@pytest.mark.parametrize(
    ("table", "says"),
    [
        ({"host": "0.0.0.0"}, "unencrypted"),
        ({"host": "0.0.0.0", "allow_plain_http": True}, "needs allowed_hosts"),
        ({"allowed_hosts": ["https://ward:8750"]}, "no scheme or port"),
        ({"port": 70000}, "web.port"),
        ({"prot": 80}, "'port'"),
        ({"tls_key": "key.pem"}, "needs tls_certificate"),
        ({"tls_certificate": "absent.pem"}, "cannot be read"),
        ({"tls_certificate": "site.toml"}, "must be a PEM certificate"),
    ],
)
def test_a_bad_web_table_is_refused(run, home, table, says):
    hook = {
        "name": "ward",
        "url": "http://127.0.0.1:1/",
        "secret": run("webhooks secret").out.strip(),
    }
    write_site(home, web=table, webhooks=[hook])
    assert says in run("check", status=2).err


@posix
def test_a_report_is_one_private_file_in_which_text_stays_text(ward, run, tmp_path):
    path = tmp_path / "report.html"
    for patient in ("Zoë", "P-raised"):
        run("report --patient", patient, "--output", path)
    text = path.read_text("utf-8")
    assert path.stat().st_mode & 0o077 == 0
    markup = re.sub(r"<script>.*?</script>", "", text, flags=re.S)
    icon, figure = re.findall(r'(?:src|href)="([^"]*)', markup)
    assert (icon, figure.partition(",")[0]) == ("data:,", "data:image/png;base64")
    assert MARKUP not in text
    for expected in ("Methods", "Versions", "not a medical device", "2 windows", "ieeg-probe"):
        assert expected in markup


def test_a_report_replaces_nothing_but_a_page(ward, run, tmp_path):
    report = "report --patient P-calm --output"
    assert "is no HTML file" in run(report, ward / "store.sqlite", status=2).err
    assert "no such folder" in run(report, tmp_path / "absent" / "r.html", status=2).err
    assert "no patient" in run("report --patient P-9 --output", tmp_path / "r.html", status=2).err
    assert not (tmp_path / "r.html").exists()
