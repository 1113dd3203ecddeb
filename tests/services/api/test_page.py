import json
import os
from contextlib import closing, contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.deployment import numbered_report
from tests.support.needs import program
from tests.support.rig import Rig
from tests.support.servers import wait_until
from twinloop_services.addresses import Address
from twinloop_services.api.app import HttpServer
from twinloop_services.reports.page import Part, write_page
from twinloop_streams.log.sqlite import SqliteLog

ODD_NAME = "<img src=x onerror=\"document.title='run'\">"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@contextmanager
def opened(browser, log, width=1_280):
    problems = []
    with (
        closing(HttpServer(Address(), log, dict)) as server,
        browser.new_page(viewport={"width": width, "height": 900}) as page,
    ):
        page.on("pageerror", problems.append)
        page.on(
            "request",
            lambda request: request.url.startswith(server.url) or problems.append(request.url),
        )
        page.goto(server.url)
        yield page
    assert problems == []


def snapshot(page, name):
    """``SCREENSHOTS=folder`` keeps pictures, to look at and for the README."""
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def test_by_keyboard_alone_a_what_if_is_run_and_a_rollout_is_approved_and_reaches_devices(browser):
    def tab_to(locator):
        wait_until(
            lambda: (
                page.keyboard.press("Tab")
                or locator.evaluate("it => it === document.activeElement")
            )
        )

    rig = Rig(budget=100)
    rig.run(14)
    with opened(browser, rig.log) as page:
        expect(page.locator("#trust")).to_contain_text("Yes.")
        tab_to(page.get_by_label("frame_retries"))
        page.keyboard.type("3")
        tab_to(page.get_by_role("button", name="Compare with today"))
        page.keyboard.press("Enter")
        expect(page.locator("#answer")).to_contain_text("Delivery")
        today, changed = (
            float(cell.rstrip("%")) for cell in page.locator("#answer td").all_inner_texts()[1:3]
        )
        assert changed > today + 5

        tab_to(page.get_by_role("button", name="Approve"))
        page.keyboard.press("Enter")
        wait_until(lambda: rig.control() or page.wait_for_timeout(50) or rig.fleet.commands_applied)
        expect(page.locator("#rollout")).to_contain_text("running, wave 1 of 3")
        rig.finish_rollout()
        rig.run(12)
        expect(page.locator("#rollout")).to_contain_text("completed")
        expect(page.locator("#trust")).to_contain_text(f"{rig.twin.calibration.version} windows")
        page.wait_for_function("() => document.getElementById('timeline').data[0].x.length > 30")
        snapshot(page, "page")
        assert rig.fleet.commands_applied == 50


def test_with_no_devices_it_says_how_to_get_some(browser):
    with opened(browser, SqliteLog()) as page:
        expect(page.get_by_text("No device has reported yet")).to_be_visible()
        snapshot(page, "empty")


def test_ten_thousand_devices_fit_a_narrow_screen_and_an_odd_name_stays_text(browser):
    def report(seq, device):
        level = {
            "snr_db": -7 if device == 0 else device % 13 - 5,
            "rssi_dbm": -112,
            "uptime_s": 36_000 * seq,
        }
        return json.dumps(json.loads(numbered_report(2 * seq)) | level).encode()

    rig = Rig("vineyard")
    rig.controller = None
    for seq in (1, 2):
        rig.clock.advance(36_000)
        rig.ingest([(f"d{n}" if n else ODD_NAME, "up", report(seq, n)) for n in range(10_000)])
    with opened(browser, rig.log, width=360) as page:
        expect(page.locator("#summary")).to_contain_text("10,000")
        expect(page.locator("#weakest td").first).to_have_text(ODD_NAME)
        snapshot(page, "narrow")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert (page.title(), page.locator("main img").count()) == ("Twinloop", 0)


def test_a_token_is_asked_for_when_the_server_needs_one(browser, monkeypatch):
    monkeypatch.setenv("TWINLOOP_READ_TOKEN", "look")
    with opened(browser, SqliteLog()) as page:
        page.get_by_label("needs a token").fill("look")
        page.keyboard.press("Enter")
        expect(page.get_by_text("No device has reported yet")).to_be_visible()


def test_an_odd_name_stays_text_in_a_report(browser, tmp_path):
    path = write_page(
        tmp_path / "r.html", "Report", ODD_NAME, [Part(ODD_NAME, rows=[["Device"], [ODD_NAME]])]
    )
    with browser.new_page() as page:
        page.goto(path.as_uri())
        assert (page.locator("td").inner_text(), page.title()) == (ODD_NAME, "Report")
