"""The page that ``replay --report`` writes, as a real browser shows it."""

import json
import os
from contextlib import contextmanager
from dataclasses import replace

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.lorawan import Device, events, true_delivery_pct
from tests.support.needs import program
from tests.support.servers import twinloop
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.replay.replay import replay
from twinloop_services.replay.report.page import write_replay_report
from twinloop_sim.kpis import format_number
from twinloop_streams.twin.notices import Notice

ODD_NAME = "<img src=x onerror=\"document.title='run'\">"
QUIET = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
NEAR, FAR = Device(), Device(snr_db=-8.0)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "uplinks.jsonl"
    path.write_text("\n".join(map(json.dumps, events(NEAR, FAR))))
    return replay(read_recordings([path]), what_ifs=[{"spreading_factor": 9}, {}])


@contextmanager
def opened(browser, path, width=1_280):
    requests = []
    with browser.new_page(viewport={"width": width, "height": 900}) as page:
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{path.stem}-{width}.png", full_page=True)
    assert requests == [path.as_uri()]


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def test_the_forecast_holds_what_the_advised_settings_really_deliver(result):
    forecast = next(iter(result.fleets.values())).forecast
    advised = [
        replace(device, spreading_factor=advice.config["spreading_factor"])
        for device, advice in zip((NEAR, FAR), result.recommendations, strict=True)
    ]
    for outlook, devices in (forecast.today, (NEAR, FAR)), (forecast.advised, advised):
        low, high = outlook.intervals["delivery_pct"]
        assert low <= sum(map(true_delivery_pct, devices)) / 2 <= high
    assert forecast.advised.intervals["delivery_pct"][0] > forecast.today.kpis["delivery_pct"]
    unchanged = result.what_ifs[1].kpis["delivery_pct"]
    assert forecast.today.kpis["delivery_pct"] == pytest.approx(unchanged, abs=1)


@pytest.mark.parametrize("width", [1_280, 360])
def test_it_says_who_why_what_to_change_the_gain_and_how_sure(browser, result, tmp_path, width):
    (fleet,) = result.fleets.values()
    path = write_replay_report(tmp_path / "report.html", result, ["uplinks.jsonl"])
    with opened(browser, path, width) as page:
        expect(page.locator("#summary")).to_contain_text("The worst device is d1")
        expect(page.locator("#who tbody th")).to_have_text(["d1", "d0"])
        expect(page.locator("#who tbody tr").first).to_contain_text("weak signal")
        expect(page.locator("#change tr", has_text="d1")).to_contain_text("spreading_factor: 7")
        low, high = map(format_number, fleet.forecast.advised.intervals["delivery_pct"])
        expect(page.locator("#gain tr", has_text="Advised")).to_contain_text(f"{low} to {high}")
        error = fleet.fidelity["delivery_pct"]["calibrated"]
        expect(page.locator("#sure")).to_contain_text(f"{error:.2f} points")
        expect(page.locator("#sure")).to_contain_text("no meter has measured the power")
        asked = ["Today's", "spreading_factor=9", "nothing changes"]
        expect(page.locator("#what-if tbody th")).to_have_text(asked)
        assert not overflows(page)


def renamed(result, names, fleets):
    """The same findings, with the far device's under each of these names in each fleet."""
    (verdict,) = result.fleets.values()
    pairs = [(fleet, name) for fleet in fleets for name in names]
    return replace(
        result,
        devices=[replace(result.devices[1], id=name, fleet=fleet) for fleet, name in pairs],
        recommendations=[
            replace(result.recommendations[1], device=name, fleet=fleet) for fleet, name in pairs
        ],
        fleets=dict.fromkeys(fleets, verdict),
        warnings=[Notice("unknown_setting", f"it has {name}", name) for _, name in pairs],
    )


def test_names_that_look_like_html_stay_text(browser, result, tmp_path):
    odd = renamed(result, [ODD_NAME, "x" * 128], [ODD_NAME, "other"])
    path = write_replay_report(tmp_path / "odd.html", odd, [ODD_NAME, "not-utf-8-\udcff"])
    with opened(browser, path, 360) as page:
        for section in "#summary", "#who", "#why", "#change", "#gain", "#sure":
            expect(page.locator(section)).to_contain_text(ODD_NAME)
        assert (page.locator("img").count(), page.title()) == (0, "Twinloop fleet report")
        assert not overflows(page)


def test_a_large_recording_gives_a_small_page_that_says_what_it_left_out(result, tmp_path):
    large = renamed(result, [f"d{n}" for n in range(1_000)], [f"f{n}" for n in range(20)])
    large.devices[-1] = replace(large.devices[-1], delivered=3, delivery_pct=1.0)
    text = write_replay_report(tmp_path / "large.html", large, ["log"]).read_text()
    assert len(text) < 100_000
    assert "The worst device is f19/d999" in text
    assert "the first 50 of 20,000 devices" in text
    assert "Of its 20 fleets, the largest 10" in text


def test_a_recording_that_tells_nothing_promises_nothing(tmp_path):
    (tmp_path / "log").write_text(json.dumps({"device": "a", "boot": 1, "seq": 1}))
    scant = replay(read_recordings([tmp_path / "log"]))
    text = write_replay_report(tmp_path / "scant.html", scant, ["log"]).read_text()
    assert "does not tell how many packets were lost" in text
    assert "could not learn enough" in text
    assert "None" not in text


def test_the_command_writes_the_page_and_keeps_its_json_clean(tmp_path):
    (tmp_path / "log").write_text(json.dumps({"device": ODD_NAME, "boot": 1, "seq": 1}))
    done = twinloop("replay", tmp_path / "log", "--json", "--report", "new/r.html", cwd=tmp_path)
    assert json.loads(done.stdout)["devices"][0]["id"] == ODD_NAME
    assert f"Report: {tmp_path / 'new/r.html'}" in done.stderr
    text = (tmp_path / "new/r.html").read_text()
    assert ("&lt;img src=x" in text, "<img" in text, str(tmp_path) in text) == (True, False, False)
