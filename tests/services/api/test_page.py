import json
import os
import threading
from contextlib import ExitStack, closing, contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import lorawan
from tests.support.deployment import numbered_report
from tests.support.needs import program
from tests.support.rig import FLEET, HEALTHY, Rig, learning_rig
from tests.support.servers import wait_until
from twinloop_services.addresses import Address
from twinloop_services.api.app import HttpServer
from twinloop_services.controller.pauses import pause_of
from twinloop_services.reports.page import Part, write_page
from twinloop_services.serve.supervisor import Supervisor
from twinloop_streams.log.catalogue import DEVICE_STATE, TELEMETRY
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.workers import drain
from twinloop_streams.twin.reported_tree import parent_names

ODD_NAME = "<img src=x onerror=\"document.title='run'\">"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]
# The words whose letters lie on more than one line.
BROKEN_WORDS = r"""() => {
    const broken = [];
    const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    while (texts.nextNode()) {
        for (const word of texts.currentNode.data.matchAll(/\w+/g)) {
            const range = new Range();
            range.setStart(texts.currentNode, word.index);
            range.setEnd(texts.currentNode, word.index + word[0].length);
            const lines = new Set([...range.getClientRects()].map((box) => Math.round(box.top)));
            if (lines.size > 1) broken.push(word[0]);
        }
    }
    return broken;
}"""

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@contextmanager
def opened(browser, log, width=1_280, readiness=dict):
    problems = []
    with (
        closing(HttpServer(Address(), log, readiness)) as server,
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


def look(page, name):
    """Check the layout. ``SCREENSHOTS=folder`` keeps pictures, to look at and for the README."""
    width = page.viewport_size["width"]
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(BROKEN_WORDS) == []


def go_to(page, view):
    page.get_by_role("navigation").get_by_role("link", name=view).click()


def press(page, button):
    page.get_by_role("button", name=button, exact=True).click()


def control_until(rig, page, condition):
    wait_until(lambda: rig.control() or page.wait_for_timeout(50) or condition())


def deliveries_in(answer):
    """The delivery today and after the change, in a what-if's answer."""
    expect(answer).to_contain_text("90% interval")
    cells = answer.locator("tbody tr").first.locator("td").all_inner_texts()
    return [float(cell.partition("%")[0]) for cell in cells[1:]]


@pytest.mark.parametrize("width", [1_280, 360], ids=["desktop", "phone"])
def test_an_operator_finds_the_worst_device_tries_a_change_approves_and_pauses(browser, width):
    rig = Rig("vineyard")
    rig.run(14)
    worst = min(DEVICE_STATE.values(rig.log), key=lambda state: state.delivery_pct.predict())
    with opened(browser, rig.log, width) as page:
        expect(page.locator("#alerts")).to_contain_text("Goal missed")
        expect(page.locator("#timeline")).to_contain_text("Observed")
        look(page, "overview")

        go_to(page, "Devices")
        first = page.locator("#device-list a").first
        expect(first).to_have_text(worst.device)
        look(page, "devices")
        first.click()
        expect(page.locator("#causes li").first).to_contain_text("Weak signal")
        expect(page.locator("#advice")).to_contain_text("spreading_factor from 7 to")
        expect(page.locator("#history-note")).to_contain_text("14 windows")
        look(page, "device")

        go_to(page, "What if")
        page.get_by_label("spreading_factor").select_option("9")
        press(page, "Compare with today")
        today, changed = deliveries_in(page.locator("#answer"))
        assert changed > today + 5
        look(page, "what-if")

        go_to(page, "Map")
        expect(page.locator("#weakest")).to_contain_text(worst.device)
        page.locator("#map").click(position={"x": 110, "y": 110})
        today, changed = deliveries_in(page.locator("#gateway-answer"))
        assert changed > today + 2
        expect(page.locator("#gateway-answer")).to_contain_text("Caution")
        look(page, "map")
        press(page, "Suggest a place")
        today, changed = deliveries_in(page.locator("#gateway-answer"))
        assert changed > today + 2

        go_to(page, "Rollouts")
        press(page, "Approve")
        control_until(rig, page, lambda: rig.fleet.commands_applied)
        expect(page.locator("#rollouts")).to_contain_text("running, wave 1 of 3")
        press(page, "Pause")
        expect(page.locator("#alerts")).to_contain_text("Paused by localhost")
        assert pause_of(rig.log, FLEET).by == "localhost"
        look(page, "rollouts")

        go_to(page, "Audit")
        expect(page.locator("#audit li").first).to_contain_text("localhost paused the fleet")
        expect(page.locator("#audit")).to_contain_text("localhost approved rollout 1")
        look(page, "audit")
        press(page, "Resume")
        expect(page.locator("#alerts")).not_to_contain_text("Paused")


def test_by_keyboard_alone_a_what_if_is_run_and_a_rollout_is_approved_and_reaches_devices(browser):
    def tab_to(locator):
        expect(locator).to_be_visible()
        wait_until(
            lambda: (
                page.keyboard.press("Tab")
                or locator.evaluate("it => it === document.activeElement")
            )
        )

    def enter(role, name):
        tab_to(page.get_by_role(role, name=name, exact=True))
        page.keyboard.press("Enter")

    rig = Rig(budget=100)
    rig.run(14)
    with opened(browser, rig.log) as page:
        expect(page.locator("#trust")).to_contain_text("Yes.")
        enter("link", "What if")
        tab_to(page.get_by_label("frame_retries"))
        page.keyboard.type("3")
        enter("button", "Compare with today")
        today, changed = deliveries_in(page.locator("#answer"))
        assert changed > today + 5

        enter("link", "Overview")
        enter("button", "Approve")
        control_until(rig, page, lambda: rig.fleet.commands_applied)
        expect(page.locator("#rollout")).to_contain_text("running, wave 1 of 3")
        rollout = rig.finish_rollout()
        rig.controller = None  # so that no further proposal takes its place
        rig.run(12)
        expect(page.locator("#rollout")).to_contain_text("completed")
        expect(page.locator("#trust")).to_contain_text(f"{rig.twin.calibration.version} windows")
        page.wait_for_function("() => document.getElementById('timeline').data[0].x.length > 30")
        look(page, "page")
        assert rig.fleet.commands_applied == 50
        wave = rollout.waves[-1]
        stages = wave.expected["changed"].predicted, wave.observed["changed"]
        expect(page.locator("#rollout td")).to_contain_text(
            [f"{kpis['delivery_pct']:.3g}%" for kpis in stages]
        )


def test_a_mesh_shows_a_devices_parent_and_what_its_failure_would_do(browser):
    rig = learning_rig("mesh", ["count=16", "radius_m=60"])
    rig.run(3)
    twin = rig.twin
    parents = parent_names(twin.members, twin.tree.parents)
    child, relay = next((m.name, p) for m, p in zip(twin.members, parents, strict=True) if p)
    with opened(browser, rig.log, width=360) as page:
        go_to(page, "Devices")
        page.get_by_role("link", name=child, exact=True).click()
        expect(page.locator("#link a").first).to_have_text(relay)
        go_to(page, "What if")
        page.get_by_label("Without the device").fill("nobody")
        press(page, "Compare with today")
        expect(page.locator("#answer")).to_contain_text("unknown device 'nobody'")
        page.get_by_label("Without the device").fill(relay)
        press(page, "Compare with today")
        expect(page.locator("#answer")).to_contain_text("find other parents")
        expect(page.locator("#answer")).to_contain_text("Delivery by hops")
        look(page, "mesh")


def test_a_second_fleet_heard_by_frame_shows_counted_causes_and_gateways(browser):
    rig = learning_rig(changes=HEALTHY)
    rig.run()
    weak = lorawan.Device(snr_db=-8.0, gateways={"roof": 0.0, ODD_NAME: 3.0})
    messages = lorawan.telemetry(lorawan.events(lorawan.Device(), weak, frames=120))
    rig.log.append([TELEMETRY.record(f"site/{each.device}", each) for each in messages])
    drain(*rig.stages)
    with opened(browser, rig.log) as page:
        page.get_by_label("Fleet").first.select_option("site")
        expect(page.locator("#worst a")).to_have_text(["d1", "d0"])
        page.locator("#worst a").first.click()
        expect(page.locator("#causes li").first).to_contain_text("too weak for any gateway")
        expect(page.locator("#link .name")).to_have_text(["roof", ODD_NAME])
        look(page, "frames")
        page.goto(page.url.replace("device=d1", "device=d9"))
        expect(page.locator("#device-head")).to_have_text("This fleet has no device named d9.")


def test_a_search_is_followed_and_cancelled_and_a_what_if_becomes_a_proposal(browser):
    rig = Rig(changes=HEALTHY)
    rig.run(10)
    may_search = threading.Event()
    rig.controller._searches.submit(may_search.wait, 60)  # holds the search in its queue
    with (
        closing(Supervisor("controller", lambda: rig.controller)),
        ExitStack() as stack,
        opened(browser, rig.log) as page,
    ):
        stack.callback(may_search.set)
        go_to(page, "Rollouts")
        press(page, "Search for better settings")
        expect(page.get_by_role("progressbar")).to_be_visible()
        page.reload()
        press(page, "Cancel the search")
        expect(page.locator("#search-status")).to_have_text("The search was cancelled.")
        assert rig.rollouts == []

        go_to(page, "What if")
        page.get_by_label("frame_retries").select_option("5")
        press(page, "Compare with today")
        press(page, "Roll these settings out")
        expect(page.locator("#rollouts")).to_contain_text("frame_retries=5 on 20 devices")
        press(page, "Dismiss")
        expect(page.locator("#rollouts .chip")).to_have_text("aborted")


def test_a_role_without_its_connection_and_a_lost_server_are_in_plain_sight(browser):
    waiting = {"bridge": "waiting for its connection"}
    with opened(browser, SqliteLog(), readiness=lambda: waiting) as page:
        expect(page.locator("#unready")).to_have_text(
            "Not ready: bridge. Waiting for its connection."
        )
        waiting.clear()
        page.context.set_offline(True)
        expect(page.locator("#problem")).to_contain_text("the server does not answer")
        page.context.set_offline(False)
        expect(page.locator("#problem")).to_be_hidden()
        expect(page.locator("#unready")).to_be_empty()


def test_the_apis_documentation_loads_nothing_from_elsewhere(browser):
    with opened(browser, SqliteLog()) as page:
        page.get_by_role("link", name="HTTP API").click()
        expect(page.locator('[data-path="/v1/fleets/{fleet}/device-list"]')).to_be_visible()


def test_with_no_devices_it_says_how_to_get_some(browser):
    with opened(browser, SqliteLog()) as page:
        expect(page.get_by_text("No device has reported yet")).to_be_visible()
        look(page, "empty")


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
        go_to(page, "Devices")
        press(page, "Next")
        expect(page.locator("#listed")).to_contain_text("26 to 50 of 10,000")
        page.get_by_label("Search", exact=True).fill("<img")
        expect(page.locator("#device-list a")).to_have_text([ODD_NAME])
        look(page, "narrow")
        page.locator("#device-list a").click()
        expect(page.locator("#device-head h2")).to_contain_text(ODD_NAME)
        go_to(page, "Map")
        expect(page.locator("#map-note")).to_contain_text("a sample of 2,000 of the 10,000")
        look(page, "sample")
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
