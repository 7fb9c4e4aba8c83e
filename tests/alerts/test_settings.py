"""`[[webhooks]]`: what is refused, and that no message gives a secret away. Nothing is sent."""

import re
import sys

import pytest

from monitor import InputError
from monitor.alerts.endpoints import new_secret, read_secret
from monitor.alerts.messages import json_schema
from monitor.core.settings.site import WebhookTable
from monitor.service.daemon.site import load_site
from monitor.service.webhooks.demo import demo_endpoint
from monitor.service.webhooks.site import load_webhooks
from tests.hooks import hook
from tests.paths import ROOT
from tests.ward import merged, write_site

SECRET = "whsec_" + "hush" * 8
HOOK = {"name": "ward", "url": "https://ward.invalid/hush", "secret": SECRET}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": None}, "name: a value is missing"),
        ({"name": "https://ward.invalid/hush"}, "name: must be up to 32"),
        ({"secret": None}, "secret: a value is missing"),
        ({"secret": [SECRET]}, "secret: must be one text"),
        ({"secret": ""}, "secret must be whsec_"),
        ({"secret": "whsec_hushhush"}, "24 to 64 random bytes"),
        ({"secret": "hush" * 22}, "24 to 64 random bytes"),
        ({"secret": SECRET + "é!"}, "webhooks secret` makes one"),
        ({"old_secret": "hush"}, "old_secret must be"),
        ({"secrets": SECRET}, "did you mean 'secret'"),
        ({"url": ["hush"]}, "url: must be one text"),
        ({"url": "ward.invalid/hush"}, "not a web address"),
        ({"url": "ftp://ward.invalid/hush"}, "not a web address"),
        ({"url": "https:///hush"}, "not a web address"),
        ({"url": "https://ward.invalid:hush/"}, "not a web address"),
        ({"url": "https://ward.invalid:99999/hush"}, "not a web address"),
        ({"url": "https://ward.invalid/hush\n"}, "not a web address"),
        ({"url": "http://ward.invalid/hush"}, "set allow_http = true"),
        ({"url": "http://localhost.invalid/hush"}, "plain HTTP"),
        ({"url": "http://127.0.0.1:hush@ward.invalid/"}, "plain HTTP"),
        ({"events": ["risk_window.open"]}, "did you mean 'risk_window.opened'"),
        ({"events": ["monitor.heartbeat"]}, "Set heartbeat_s"),
        ({"events": []}, "nothing would be sent"),
        ({"heartbeat_s": 0}, "heartbeat_s: must be greater"),
        ({"ca_file": "absent.pem"}, "cannot be read as certificates"),
        ({"ca_file": "site.toml"}, "cannot be read as certificates"),
    ],
)
def test_a_wrong_webhook_is_refused_by_name_and_keeps_its_secrets(home, run, changes, message):
    write_site(home, webhooks=[merged(HOOK, changes)])
    error = run("check", status=2).err
    assert re.search(rf"(?s)site\.toml, webhook 1.*{re.escape(message)}", error), error
    assert "hush" not in error


@pytest.mark.parametrize(
    ("webhooks", "message"),
    [
        (HOOK, "double brackets"),
        ([HOOK["url"]], "double brackets"),
        ([HOOK, HOOK], "two webhooks have name"),
        ([], "no [[beds]] or [[webhooks]]"),
    ],
)
def test_a_wrong_list_is_refused(home, run, webhooks, message):
    write_site(home, webhooks=webhooks)
    error = run("check", status=2).err
    assert (message in error, "hush" in error) == (True, False)


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:1", "127.0.0.2:80", "[::1]:8765"])
def test_plain_http_is_for_loopback(home, host):
    write_site(home, webhooks=[HOOK | {"url": f"http://{host}/hush"}])
    site = load_site(home)
    assert site.webhooks.endpoints[0].is_loopback
    assert "hush" not in repr(site)


def test_check_needs_no_bed_and_sends_nothing(home, run, consumer):
    other = HOOK | {"name": "lab", "url": "http://ward.invalid/hush", "allow_http": True}
    write_site(home, webhooks=[hook(consumer, old_secret=SECRET), other])
    out = run("check").out
    for words in ("ward: 7 events", "remove old_secret", "lab: plain HTTP", "shares a secret"):
        assert words in out
    assert ("hush" in out, consumer.requests) == (False, [])
    assert [path.name for path in home.iterdir()] == ["site.toml"]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_a_file_that_is_open_to_anybody(home, run):
    write_site(home, webhooks=[HOOK]).chmod(0o755)
    (home / "site.toml").chmod(0o644)
    assert "Anybody can read the secrets" in run("check").out
    (home / "site.toml").chmod(0o666)
    with pytest.raises(InputError, match="anybody could change where alerts go"):
        load_webhooks(home)


def test_commands_without_a_usable_endpoint(home, run):
    assert "no [[webhooks]]" in run("webhooks test", status=2).err
    write_site(home, webhooks=[HOOK])
    assert "did you mean 'ward'" in run("webhooks resend --endpoint wart", status=2).err
    assert run("webhooks failures --json").json == {"messages": []}
    write_site(home, webhooks=[HOOK | {"secret": ""}])
    status = run("status --json", status=1)
    assert (status.json["webhooks"], "is unknown" in status.err) == (None, True)


def test_new_secrets_differ_and_are_accepted(run):
    keys = {read_secret(run("webhooks secret").out, "secret") for _ in range(2)}
    assert [len(key) for key in keys] == [32, 32]


@pytest.mark.parametrize(
    ("url", "secret", "message"),
    [
        (HOOK["url"], None, "together"),
        (None, SECRET, "together"),
        ("hush", SECRET, "--webhook is not a web address"),
        ("http://ward.invalid/", SECRET, "--webhook is plain HTTP"),
        (HOOK["url"], "hush", "--secret must be"),
    ],
)
def test_the_demos_options_are_checked_up_front(url, secret, message):
    assert demo_endpoint(None, None) is None
    with pytest.raises(InputError, match=message):
        demo_endpoint(url, secret)


def test_the_manual_has_every_key_type_and_field_and_its_example_is_accepted(home):
    manual = (ROOT / "docs" / "webhooks.md").read_text("utf-8")
    schema = json_schema()
    names = {*WebhookTable.model_fields, *schema["properties"]["data"]["properties"]}
    names |= {kind["properties"]["type"]["const"] for kind in schema["oneOf"]}
    assert names - set(re.findall(r"`([\w.]+)`", manual)) == set()
    example = manual.split("```toml")[1].split("```")[0].replace("whsec_...", new_secret())
    (write_site(home) / "site.toml").write_text(example, "utf-8")
    assert load_webhooks(home).endpoints[0].heartbeat_s == 60
