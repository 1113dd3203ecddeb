"""The servers' APIs: discovery, rights, errors and history."""

import json
from contextlib import closing

import grpc
import numpy as np
import pytest
from chirpstack_api import api
from google.protobuf import json_format, symbol_database

from tests.services.steering.test_plugin import RECORDED, lines
from tests.support.chirpstack import PLAIN
from tests.support.mac_devices import MacDevice
from tests.support.needs import shared
from tests.support.servers import Service, twinloop, wait_until
from tests.support.steered import SERVERS, connector_to, named, server_section
from twinloop_services.connectors.chirpstack.frame_log import read_frame_log
from twinloop_services.connectors.lorawan.steering import Target
from twinloop_services.steering.operations import check_api, load_history
from twinloop_sim.errors import UnavailableError
from twinloop_streams.log.catalogue import DEVICE_STATE
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.workers import DeviceWorker, drain


def stand_in(kind, devices=2):
    return closing(SERVERS[kind](named(MacDevice(-5.0) for _ in range(devices))))


def test_the_stand_in_gives_the_recorded_errors():
    served = ("DeviceService/Get", "DeviceService/List", "DeviceService/Update")
    calls = [c for c in lines("grpc.ndjson") if "error" in c and c["method"].endswith(served)]
    assert len(calls) == 10
    with stand_in("chirpstack", 0x63) as server:
        stub = api.DeviceServiceStub(grpc.insecure_channel(server.url.removeprefix("http://")))
        for call in calls:
            name = call["method"].rpartition("/")[2]
            kind = f"api.{name}Device{'s' * (name == 'List')}Request"
            request = json_format.ParseDict(
                call["request"], symbol_database.Default().GetSymbol(kind)()
            )
            metadata = [("authorization", f"Bearer {call['key']}")] if call["key"] else []
            with pytest.raises(grpc.RpcError) as raised:
                getattr(stub, name)(request, metadata=metadata)
            assert {"code": raised.value.code().name, "details": raised.value.details()} == call[
                "error"
            ]


def test_the_recorded_frame_logs_tell_what_was_accepted_and_refused():
    accepted, refused = (
        read_frame_log((item["id"], item["body"]) for item in lines(f"frame-stream{end}.ndjson"))
        for end in ("", "-refusal")
    )
    assert (accepted.accepted, accepted.adr, accepted.has_given_up) == (
        Target(3, 2, 1),
        True,
        False,
    )
    assert (set(refused.refused_rates), refused.has_given_up) == ({5}, True)


def test_every_recorded_event_is_used_or_passed_over_and_none_is_a_dead_letter():
    with stand_in("chirpstack") as server:
        decode = connector_to(server).decode
    folder = shared(f"{RECORDED}/events")
    found = {path.stem: decode("event/x", path.read_bytes(), 0.0) for path in folder.iterdir()}
    assert found["ack-unacknowledged"] is None
    assert found["status"].told.battery_pct == pytest.approx(78.7, abs=0.1)
    assert found["log-expired"].told.problem.startswith("EXPIRED")
    for path in shared(f"{RECORDED}/stories").iterdir():
        for line in lines(f"stories/{path.name}"):
            if "topic" in line:
                telemetry = decode(line["topic"], json.dumps(line["payload"]).encode(), 0.0)
                if line["topic"].endswith("/up"):
                    assert telemetry.region == ("US915" if path.stem == "us915" else "EU868")
                    assert telemetry.report.time > 1.7e9  # not a gateway's 1980


@pytest.mark.parametrize("kind", SERVERS)
def test_every_page_is_read_and_a_busy_server_is_asked_again(kind):
    busy = grpc.StatusCode.INTERNAL if kind == "chirpstack" else 429
    with stand_in(kind, 230) as server, closing(connector_to(server).open_api()) as client:
        server.failures = [busy] * 2
        assert [each.id for each in client.devices()] == list(server.devices)
        server.failures = [busy] * 3
        with pytest.raises(UnavailableError):
            list(client.devices())


@pytest.mark.parametrize("kind", SERVERS)
def test_a_check_changes_nothing_and_names_a_missing_right(kind):
    def problems(key):
        return [each.detail for each in check_api(connector_to(server, key)) if not each.is_ok]

    with stand_in(kind) as server:
        before = server.snapshot()
        assert (problems("tenant key"), server.snapshot()) == ([], before)
        (problem,) = problems("read-only tenant key")
        assert "read-only" in problem or "DEVICES_WRITE" in problem
        assert "API key" in problems("mistyped")[0]


def test_a_check_finds_a_missing_plugin_and_a_profile_that_does_not_use_it():
    with stand_in("chirpstack") as server:
        next(iter(server.records.values())).device_profile_id = PLAIN
        (problem,) = [each for each in check_api(connector_to(server)) if not each.is_ok]
        assert problem.detail.startswith("for 1 of the devices, its device profile")
        server.has_plugin = False
        assert "adr-plugin" in [f for f in check_api(connector_to(server)) if not f.is_ok][1].detail


def test_stored_uplinks_give_a_twin_a_history():
    with stand_in("things-stack") as server:
        random, log = np.random.default_rng(0), SqliteLog()
        for number in range(100):
            for name in server.devices:
                server.uplink(name, 1.8e9 + 600 * number, random)
        for _ in range(2):
            assert load_history(log, connector_to(server), 0.0) == len(server.stored) > 140
        drain(DeviceWorker(log))
        assert sum(s.totals.delivered for s in DEVICE_STATE.values(log)) == len(server.stored)


@pytest.mark.parametrize("kind", SERVERS)
def test_a_served_fleet_is_discovered_steered_and_handed_back(kind, mosquitto, tmp_path):
    def send(numbers):
        for number in numbers:
            for name in server.devices:
                if heard := server.uplink(name, 1.79e9 + 600 * number, random):
                    mosquitto.publish(*heard)

    def first_device():
        return twin.get("/v1/fleets/plant/devices")["devices"][0]

    with stand_in(kind) as server:
        server.follows, random, before = True, np.random.default_rng(0), server.snapshot()
        connector_to(server)
        config = tmp_path / "twinloop.json"
        fleet = {"mode": "auto", "waves": [1.0], "server": server_section(server, mosquitto.url)}
        config.write_text(json.dumps({"fleets": {"plant": fleet}}))
        assert twinloop("check", config).returncode == 0
        with Service(config, "--mqtt", mosquitto.url) as twin:
            twin.wait_until_ready()
            send(range(25))
            wait_until(lambda: first_device()["not_steerable"] is None)
            assert first_device()["name"] or first_device()["position_m"]
            body = {"config": {"nb_trans": 3}}
            wait_until(lambda: twin.http.post("/v1/fleets/plant/rollouts", json=body).is_success)
            wait_until(lambda: all(map(server.has_target, server.devices)))
        done = twinloop("hand-back", config)
        assert (done.stdout, server.snapshot()) == ("plant: 2 devices were handed back.\n", before)
