"""The dashboard in a real Chromium."""

import os
import re
import signal
import sys
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from benchmarks.browser import NoBrowserError, await_figure, chromium, log_in
from monitor.service.demo import run_demo
from monitor.service.token import current_token
from monitor.store.database import Store
from tests.service.daemon.test_live import ARM, beds, daemon, seen, wait_for
from tests.wardpages import HOUR, MARKUP, NOW, served

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    try:
        with chromium() as browser:
            yield browser
    except NoBrowserError as error:
        pytest.skip(str(error))


@pytest.fixture
def page(browser):
    """A tablet in another zone than any patient's. An error or a foreign request fails the test."""
    context = browser.new_context(viewport={"width": 768, "height": 1024}, timezone_id="Asia/Tokyo")
    page, urls = context.new_page(), []
    page.errors = errors = []
    page.set_default_timeout(60_000)
    page.on("console", lambda line: line.type in ("error", "warning") and errors.append(line.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    context.on("request", lambda request: urls.append(request.url))
    yield page
    context.close()
    assert errors == []
    assert {urlsplit(url).hostname for url in urls} - {None} == {"127.0.0.1"}


def press(page, name):
    page.get_by_role("button", name=re.compile(f"^{name}")).first.press("Enter")


def span(page):
    await_figure(page)
    start, end = map(datetime.fromisoformat, page.evaluate("figure.layout.xaxis.range"))
    return start, end - start


def fits(page):
    """Tell whether the page, and each table in it, can be read without scrolling sideways."""
    wide = (
        "[...document.querySelectorAll('html, .scrolls')].some(e => e.scrollWidth > e.clientWidth)"
    )
    return not page.evaluate(wide)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_a_shift_with_the_demo_patient_and_a_simulated_bed(page, run, home):
    def dashboards():
        return re.findall(r"is at (\S+) \(process (\d+)", (home / "daemon.log").read_text())

    run("init --simulated")
    with closing(Store(home)) as store:
        run_demo(store, 1, 0, datetime.now(UTC))
    with daemon(home):
        ((url, pid),) = wait_for(dashboards)
        log_in(page, url, run("token").out)
        page.get_by_role("link", name="demo").click()
        _, whole = span(page)
        for name in ("rPCI", "NNEI", "Phase variance", "Alpha coherence", "Night", "Chance"):
            expect(page.locator("#figure")).to_contain_text(name)

        box = page.locator("#figure .nsewdrag").nth(1).bounding_box()
        with page.expect_response("**/figure?start=*"):
            page.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 20)
            page.mouse.down()
            page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 20, steps=4)
            page.mouse.up()
        start, part = span(page)
        assert part / whole == pytest.approx(0.4, abs=0.02)
        press(page, "Zoom in")
        assert abs(span(page)[0] - start - part / 4) < timedelta(seconds=2)

        day = (datetime.now(UTC) - timedelta(days=1)).date().isoformat()
        page.get_by_label("Date").fill(day)
        page.get_by_label("Time, if known").fill("04:56")
        press(page, "Log attack")
        expect(page.locator("#attacks")).to_contain_text("04:56")
        assert f"{day}T04:56:00+00:00" in run("export diary --patient demo").out

        press(page, "All")
        await_figure(page)
        page.locator("#figure .xy2 .point, #figure .x2y2 .point").last.click(force=True)
        page.wait_for_url("**/blocks/*")
        expect(page.locator("[data-figure]").first).to_contain_text("Time from the stimulus")
        expect(page.locator("[data-figure]").last).to_contain_text("Average by chance")

        page.goto(url)
        card = page.locator("#patient-sim")
        expect(card).to_contain_text("Disarmed")
        run(ARM)
        wait_for(lambda: seen(home))
        expect(card).to_contain_text("Armed by Kim")
        with page.expect_response("**/disarm"):
            # On a slow computer the first block may be over, so stop just after a pulse.
            given = len(seen(home))
            wait_for(lambda: len(seen(home)) > given and len(seen(home)) % 16 in range(1, 9))
            press(page, "Stop stimulation of sim")
        given = seen(home)
        expect(page.locator("#message")).to_contain_text("Stopped at")
        expect(card).to_contain_text("Disarmed")
        expect(card).to_contain_text("1 earlier alert to acknowledge")
        press(page, "Acknowledge")
        expect(card).not_to_contain_text("earlier alert")
        page.goto(f"{url}patients/sim")
        expect(page.locator("#alerts")).to_contain_text("Acknowledged by Kim")
        expect(page.locator("#blocks")).to_contain_text("Aborted")
        assert seen(home) == given
        assert "Kim" in beds(home)[0]["reason"]

        page.goto("about:blank")  # Else it would complain of the server that is killed next.
        run(ARM)
        os.kill(int(pid), signal.SIGKILL)
        wait_for(lambda: len(dashboards()) == 2 and len(seen(home)) > len(given))
        assert beds(home)[0]["armed"]
    assert current_token(home) not in (home / "daemon.log").read_text()


def test_stale_data_and_a_lost_server_do_not_look_like_low_risk(page, ward):
    def look(name):
        verdict = page.locator(f"[id='patient-{name}'] .verdict:visible")
        pattern = verdict.evaluate("e => getComputedStyle(e).backgroundImage") != "none"
        return verdict.locator("b").inner_text(), verdict.locator(".sign").inner_text(), pattern

    times = [NOW]
    with ExitStack() as server:
        client = server.enter_context(served(ward, lambda: times[-1]))
        log_in(page, f"{client.base_url}/", current_token(ward))
        assert [look(name) for name in ("P-raised", "P-calm", "P-stale", "P-old", "Zoë")] == [
            ("Risk raised", "▲", False),
            ("Risk not raised", "●", False),
            ("Data are stale", "?", True),
            ("No current forecast", "?", True),
            ("No forecast yet", "?", True),
        ]
        expect(page.locator("#ward")).to_contain_text("1 with raised risk · 3 with unknown risk")
        assert fits(page)
        page.get_by_role("link", name="P-old").focus()
        times.append(NOW + HOUR / 2)
        expect(page.locator("#patient-P-calm")).to_contain_text("79 min ago")
        expect(page.get_by_role("link", name="P-old")).to_be_focused()
        assert page.errors == []
    expect(page.locator("#lost")).to_contain_text("No contact with the server")
    assert look("P-calm") == ("Risk unknown", "?", True)
    with served(ward, port=client.base_url.port):
        expect(page.locator("#lost")).to_be_hidden()
        assert look("P-calm")[0] == "Risk not raised"
        page.goto("about:blank")
    assert all("ERR_CONNECTION" in line for line in page.errors)
    page.errors.clear()


def test_each_page_fits_a_tablet_and_keeps_text_as_text(page, client, ward, run, tmp_path):
    url = f"{client.base_url}/patients"
    log_in(page, f"{url}/P-raised", current_token(ward))
    start, length = span(page)
    assert (start + length).replace(minute=0, second=0) == datetime(2025, 10, 28, 13)  # Amsterdam
    expect(page.locator("#standing")).to_contain_text(MARKUP)
    expect(page.locator("#drivers")).to_contain_text("× 4.80")
    expect(page.locator("#skill")).to_contain_text("nobody knows whether these forecasts work")
    expect(page.locator("#record")).to_contain_text("seizure-hourly: The record is too short")
    assert fits(page)
    press(page, "Now")
    expect(page.get_by_label("Time, if known")).to_have_value("12:20")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download report").click()
    download.value.save_as(tmp_path / "report.html")
    page.locator("#blocks a").first.click()
    expect(page.locator("main")).to_contain_text(f"{MARKUP}: flat")
    for path in ("P-raised/blocks", "P-old", "Zoë", "Zoë/blocks"):
        page.goto(f"{url}/{path}")
        expect(page.locator("[aria-busy=true]")).to_have_count(0)
        assert fits(page), path

    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#figure")).to_contain_text("Alpha coherence")
    page.emulate_media(media="print")
    expect(page.locator("#printed")).to_be_visible()
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(prefer_css_page_size=True))) <= 3
