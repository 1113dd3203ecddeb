"""The ADR plugin, in the QuickJS engine that ChirpStack runs it in."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.chirpstack import Plugin, plugin_request
from tests.support.needs import shared

RECORDED = "lorawan/chirpstack-recorded"
TARGET = {"twinloop_dr": "5", "twinloop_tx_power_index": "2", "twinloop_nb_trans": "1"}


@pytest.fixture(scope="module")
def plugin():
    return Plugin()


def lines(name):
    return [json.loads(line) for line in shared(f"{RECORDED}/{name}").read_text().splitlines()]


def history(snr_db, counters=range(20)):
    return [(counter, snr_db) for counter in counters]


def is_within_limits(reply, request):
    rate, index, copies = reply
    return (
        request["minDr"] <= rate <= request["maxDr"]
        and 0 <= index <= request["maxTxPowerIndex"]
        and 1 <= copies <= 15
        and all(isinstance(each, int) for each in reply)
    )


def test_every_recorded_request(plugin):
    requests = lines("plugin-requests.ndjson")
    assert all(is_within_limits(plugin(request), request) for request in requests)
    assert [plugin(request) for request in requests[:2]] == [(0, 5, 1), (2, 3, 1)]


STORIES = """adr-bit-off bad-plugin-replies coverage-lost-guarded coverage-lost-no-guard
default-adr-then-switch every-event lost-command-and-answer power-backed-off-unseen
refused-data-rate refused-power-twice refused-power steer target-removed us915"""


@pytest.mark.parametrize("story", STORIES.split())
def test_at_each_uplink_of_a_recorded_story_it_asks_for_nothing_unsafe(plugin, story):
    variables, heard, air, replies = {}, [], None, 0
    limits = {"regionCommonName": "US915", "maxDr": 3} if story == "us915" else {}
    for line in lines(f"stories/{story}.ndjson"):
        if "update" in line:
            variables = line["update"]["variables"] or {}
        elif line.get("air") == "up" and "dr" in line:
            heard = heard if air and line["dr"] == air["dr"] else []
            air = line
        elif line.get("topic", "").endswith("/up"):
            event = line["payload"]
            heard.append((event["fCnt"], max(each.get("snr", 0) for each in event["rxInfo"])))
            today = air["dr"], air["txPowerIndex"], air["nbTrans"]
            request = plugin_request(today, heard[-20:], variables, adr=air["adr"], **limits)
            reply = plugin(request)
            replies += 1
            assert is_within_limits(reply, request)
            assert air["adr"] or reply == today
            if story.startswith("coverage-lost") and event["fCnt"] > 100:
                assert reply[:2] <= today[:2]
    assert replies


@pytest.mark.parametrize(
    ("today", "uplinks", "variables", "reply"),
    [
        ((0, 0, 1), history(8), TARGET, (5, 2, 1)),
        ((4, 0, 1), history(-9), TARGET, (4, 0, 1)),  # it would be left under the floor
        ((4, 0, 1), history(8, [1]), TARGET, (4, 0, 1)),  # one lucky frame is no proof
        ((5, 2, 2), history(8, [1, 2, 3, 100]), TARGET, (5, 0, 2)),  # it has backed off unseen
        ((5, 2, 1), history(8), TARGET | {"twinloop_trial": "0 18 3 0 2"}, (3, 0, 2)),
        ((5, 2, 1), history(8), TARGET | {"twinloop_trial": "50 99 3 - 2"}, (3, 2, 2)),  # rejoined
        ((0, 0, 1), history(8, [1]), {}, (5, 1, 1)),  # the default: six steps
        ((5, 3, 1), history(-4, range(19)), {}, (5, 3, 1)),
        ((5, 3, 1), history(-4), {}, (5, 1, 1)),
        ((5, 0, 1), history(3, [*range(19), 23]), {}, (5, 0, 2)),
        ((5, 0, 3), history(3), {}, (5, 0, 2)),
    ],
)
def test_targets_guards_lapses_and_the_default(plugin, today, uplinks, variables, reply):
    assert plugin(plugin_request(today, uplinks, variables)) == reply


TEXTS = st.one_of(st.integers(-3, 40).map(str), st.text(max_size=4))


@settings(max_examples=300)
@given(
    st.dictionaries(st.sampled_from([*TARGET, "twinloop_trial"]), TEXTS),
    st.lists(st.tuples(st.integers(0, 300), st.integers(-25, 15)), max_size=20).map(sorted),
    st.lists(st.integers(0, 7), min_size=3, max_size=3).map(sorted),
    st.lists(st.integers(0, 14), min_size=2, max_size=2).map(sorted),
    st.booleans(),
)
def test_it_never_answers_outside_the_requests_limits(
    plugin, variables, uplinks, rates, indexes, adr
):
    limits = {"minDr": rates[0], "maxDr": rates[2], "maxTxPowerIndex": indexes[1], "adr": adr}
    request = plugin_request((rates[1], indexes[0], 2), uplinks, variables, **limits)
    assert is_within_limits(plugin(request), request)
