import pytest
from fastapi.testclient import TestClient

from tests.support.rig import HEALTHY, Rig, learning_rig
from twinloop_services.api.app import create_app
from twinloop_services.api.guard import Tokens
from twinloop_services.api.views import device_index
from twinloop_streams.device_stage.history import KEPT_DEVICE_WINDOWS, with_window
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.twin.calibration import FleetDefinition

FLEET = "/v1/fleets/plant"


def client_of(log):
    return TestClient(create_app(log, dict, Tokens()), base_url="http://127.0.0.1")


def store(log, device, delivery_pct, last_seen=1_000, windows=2, **fields):
    state = DeviceState("plant", device, last_seen=last_seen, **fields)
    if delivery_pct is not None:
        state.delivery_pct.learn(delivery_pct)
        for ago in reversed(range(windows)):
            means = {"delivery_pct": delivery_pct}
            state.history = with_window(state.history, last_seen - 20 * ago, means)
    log.append([DEVICE_STATE.record(f"plant/{device}", state)])


@pytest.fixture
def log(monkeypatch):
    monkeypatch.setattr(device_index, "_SCAN_ROWS", 2)
    log = SqliteLog()
    log.append([FLEETS.record("plant", FleetDefinition("plant"))])
    store(log, "node-1", 100.0, windows=30)
    store(log, "node-2", 40.0, name="Pump House", battery_pct=5.0)
    store(log, "node-3", None)
    store(log, "node-10", 99.0, last_seen=500)
    store(log, "node-11", 95.0, flags=["clock_skew"], battery_pct=80.0)
    return log


def listed(log, **selection):
    answer = client_of(log).get(f"{FLEET}/device-list", params=selection).json()
    return [int(device["id"].removeprefix("node-")) for device in answer["devices"]]


@pytest.mark.parametrize(
    ("selection", "numbers"),
    [
        ({}, [10, 2, 11, 1, 3]),
        ({"reverse": True}, [1, 11, 2, 10, 3]),
        ({"sort": "name"}, [1, 3, 10, 11, 2]),
        ({"sort": "battery_pct", "limit": 2}, [2, 11]),
        ({"offset": 1, "limit": 2}, [2, 11]),
        ({"offset": 99}, []),
        ({"search": " pump"}, [2]),
        ({"search": "NODE-1"}, [10, 11, 1]),
        ({"flag": "clock_skew"}, [11]),
    ],
    ids=str,
)
def test_the_list_is_sorted_searched_and_paged_with_the_unmeasured_last(log, selection, numbers):
    assert listed(log, **selection) == numbers


def test_flags_are_counted_over_the_whole_fleet(log):
    answer = client_of(log).get(f"{FLEET}/device-list?search=pump").json()
    assert (answer["matching"], answer["total"]) == (1, 5)
    assert answer["devices"][0]["flags"] == ["below_goal", "low_battery"]
    assert answer["flags"] == {"silent": 1, "below_goal": 1, "low_battery": 1, "clock_skew": 1}


@pytest.mark.parametrize("query", ["sort=colour", "limit=0", "limit=1001", "offset=-1"])
def test_a_bad_selection_is_refused_by_name(log, query):
    answer = client_of(log).get(f"{FLEET}/device-list?{query}")
    assert answer.status_code == 422
    assert query.partition("=")[0] in answer.json()["detail"]


@pytest.mark.parametrize(("life", "worst"), [(0, 4), (1e9, 10)])
def test_the_index_is_kept_until_it_expires(log, monkeypatch, life, worst):
    monkeypatch.setattr(device_index, "_LIFE_PER_BUILD", life)
    assert listed(log)[0] == 10
    store(log, "node-04", 50.0, last_seen=100)
    assert listed(log)[0] == worst


def test_a_history_is_bounded_and_an_unknown_cause_is_called_unknown(log):
    def diagnosis(device):
        return client_of(log).get(f"{FLEET}/devices/{device}/diagnosis").json()

    history = diagnosis("node-1")["history"]
    assert len(history) == KEPT_DEVICE_WINDOWS
    assert history[-1] == {"time": 1_000, "delivery_pct": 100.0, "rssi_dbm": None}
    codes = [diagnosis(f"node-{number}")["findings"][-1]["code"] for number in (1, 2, 3)]
    assert diagnosis("node-10")["findings"][0]["code"] == "silent"
    assert codes == ["no_loss", "not_known", "not_measured"]
    assert "no device 'node-9'" in diagnosis("node-9")["detail"]


def test_a_silent_relay_heads_the_list_and_is_named_on_the_pages_below_it():
    rig = learning_rig("mesh", ["count=16", "radius_m=60", "frame_retries=3"])
    rig.run(3)
    client = client_of(rig.log)
    parents = {each["id"]: each["parent"] for each in client.get(f"{FLEET}/map").json()["devices"]}
    child, relay = next(pair for pair in parents.items() if pair[1] and not parents[pair[1]])

    def is_below(device):
        return device == relay or (device is not None and is_below(parents[device]))

    rig.tamper = lambda messages: [each for each in messages if not is_below(each[0])]
    rig.run(5)
    worst = client.get(f"{FLEET}/device-list").json()["devices"][0]
    assert (worst["id"], "relay_failing" in worst["flags"]) == (relay, True)
    route = client.get(f"{FLEET}/devices/{child}/diagnosis").json()["route"]
    assert route["relays"] == [relay]
    assert [(each["device"], each["code"]) for each in route["warnings"]] == [
        (relay, "relay_failing")
    ]


@pytest.mark.parametrize(("changes", "is_met"), [(HEALTHY, True), ((), False)])
def test_a_fleet_says_whether_its_goal_is_met(changes, is_met):
    rig = Rig(changes=changes)
    client = client_of(rig.log)
    assert client.get(FLEET).json()["goal_status"][0]["is_met"] is None
    rig.run(2)
    goal = client.get(FLEET).json()["goal_status"][0]
    assert (goal["kpi"], goal["is_observed"], goal["is_met"]) == ("delivery_pct", True, is_met)
