import gzip
import io
import json
import re
import shlex
import sys
from collections import Counter
from contextlib import ExitStack, closing
from itertools import pairwise

import pytest

from tests.support.agents import Node, build, serial_bridge
from tests.support.deployment import FLEET
from tests.support.needs import ROOT, shared
from tests.support.servers import TWINLOOP, Process, Service, twinloop, twinloop_json, wait_until
from twinloop_services.connectors.iotlab.links import AggregatorLink
from twinloop_services.connectors.iotlab.meters import MOST_WAIT_S, Meter
from twinloop_services.mqtt.connection import Broker
from twinloop_sim import InputError, load_scenario, simulate
from twinloop_streams.messages.device import Report

SPEED = 10  # so that a ten-second report comes every second


@pytest.mark.parametrize("way", ["tcp", "aggregator", "bridge"])
def test_ten_agents_are_reconfigured_and_one_that_is_cut_off_goes_back(way, mosquitto, tmp_path):
    def devices():
        return twin.get(f"{FLEET}/devices").get("devices", [])

    def values(name):
        return Counter(device["reported"]["config"][name] for device in devices())

    (tmp_path / "s.toml").write_text(
        'technology = "802.15.4"\n[devices]\ncount = 10\nradius_m = 5\nperiod_s = 0.3\n'
        "[search]\ntx_power_dbm = [0]\n"
        "min_be = [3]\nmax_be = [5]\ncsma_backoffs = [4]\nframe_retries = [0, 4]\n"
    )
    (tmp_path / "c.toml").write_text(
        '[fleets.plant]\nscenario = "s.toml"\nmode = "auto"\n'
        'surrogate = "sklearn"\nwaves = [0.1, 1.0]'
    )
    host = build(tmp_path, "host")
    with ExitStack() as stack:
        twin = stack.enter_context(
            Service(tmp_path / "c.toml", "--mqtt", mosquitto.url)
        ).wait_until_ready()
        nodes = {
            f"m3-{n}": stack.enter_context(closing(Node(host, SPEED, n))) for n in range(1, 11)
        }
        ports = {name: node.port for name, node in nodes.items()}
        flags = {
            "tcp": [f"--node={name}=127.0.0.1:{port}" for name, port in ports.items()],
            "aggregator": [
                "--aggregator",
                shlex.join([sys.executable, "-m", "tests.support.agents", json.dumps(ports)]),
            ],
            "bridge": ["--bridge", mosquitto.url, "--root", "iotlab/me/1"],
        }[way]
        if way == "bridge":
            stack.enter_context(serial_bridge(Broker.parse(mosquitto.url), "iotlab/me/1", ports))
        command = [
            *TWINLOOP,
            "iotlab",
            "gateway",
            "--fleet",
            "plant",
            "--mqtt",
            mosquitto.url,
            *flags,
        ]
        gateway = stack.enter_context(Process(command, env={"PYTHONPATH": str(ROOT)}))
        wait_until(lambda: len(devices()) == 10)
        if way == "tcp":
            nodes["m3-3"].hang_up()

        wait_until(
            lambda: [
                r for r in twin.get(f"{FLEET}/rollouts")["rollouts"] if r["status"] == "completed"
            ],
            150,
        )
        assert values("frame_retries") == {4: 10}
        assert all(device["desired"] == device["reported"] for device in devices())
        assert {node.heard.count(b"\n") for node in nodes.values()} == {2}  # nothing was broadcast

        if way != "bridge":
            twin.http.post(
                f"{FLEET}/rollouts", json={"config": {"tx_power_dbm": -17}}
            ).raise_for_status()
            (canary,) = wait_until(
                lambda: [name for name, node in nodes.items() if node.heard.count(b"\n") > 2]
            )
            twin.kill()  # so that nobody can tell it to go back
            twin.start()
            wait_until(
                lambda: (
                    twin.get(f"{FLEET}/devices/{canary}").get("reported", {}).get("version", 0) >= 3
                ),
                90,
            )
            assert values("tx_power_dbm") == {0: 10}
        assert gateway.stop() == 0


@pytest.mark.parametrize(
    ("node", "line"),
    [
        ("m3", "x"),
        ("-", "x"),
        ("m3,1-9", "x"),
        ("m3-1;a", "x"),
        ("m3-1", "a;b"),
        ("m3-1", "a\nb"),
        ("m3-1\n", "x"),
    ],
)
def test_a_line_that_the_aggregator_would_broadcast_is_never_written(node, line):
    written = io.BytesIO()
    link = AggregatorLink(io.BytesIO(), written, print, lambda: None)
    with pytest.raises(InputError, match="could reach other nodes"):
        link.send(node, line)
    link.send("m3-12", "TL:AAAA")
    assert written.getvalue() == b"m3-12;TL:AAAA\n"


def test_reports_wait_for_a_late_trace_that_ends_in_mid_line(tmp_path):
    def rows(first, last):
        return "".join(f"0.1\t1\t{n}\t{n}\t0\tnan\t3.0\t0.05\n" for n in range(first, last + 1))

    meter, path = Meter(tmp_path, "m3-7"), tmp_path / "m3_7.oml"
    for seq in range(4):
        meter.hold(Report("a", seq, time=100.0 + 10 * seq))
    assert list(meter.release(131)) == []
    path.write_text("protocol: 5\ncontent: text\n\n" + rows(95, 121)[:-3])
    assert [report.energy_j for report in meter.release(132)] == [
        None,
        pytest.approx(1.5),
        pytest.approx(3),
    ]
    path.write_text("protocol: 5\ncontent: text\n\n" + rows(95, 123))
    assert [report.energy_j for report in meter.release(130 + MOST_WAIT_S)] == [None]


def test_the_node_list_gives_a_grenoble_scenario_that_simulates(tmp_path):
    nodes = shared("iotlab/nodes.json")
    assert "give --site" in twinloop("iotlab", "scenario", nodes).stderr
    (tmp_path / "s.toml").write_text(
        twinloop("iotlab", "scenario", nodes, "--site", "grenoble").stdout
    )
    scenario = load_scenario(tmp_path / "s.toml")
    assert scenario.devices.number == 361
    assert simulate(scenario, replications=1).kpis["delivery_pct"] > 50


@pytest.mark.parametrize(
    ("name", "sent", "arrived"),
    [
        ("contiki-udp-echo.log", "Sending request", "Received response"),
        ("riot-udp-star.log.gz", "Success: sent", "source address"),
    ],
)
def test_serial_logs_replay_with_the_counts_that_a_plain_search_gives(name, sent, arrived):
    path = shared(f"iotlab/serial/{name}")
    text = (
        gzip.decompress(path.read_bytes()) if name.endswith(".gz") else path.read_bytes()
    ).decode(errors="replace")
    devices = twinloop_json("replay", path)["devices"]
    assert {device["id"]: device["sent"] for device in devices} == Counter(
        re.findall(rf";(m3-\d+);.*{sent}", text)
    )
    receipts = re.findall(rf"^([\d.]+);(.*{arrived}.*)", text, re.M)
    repeats = sum(  # a frame whose acknowledgement was lost arrives again at once
        again == line and float(later) - float(time) < 0.1
        for (time, line), (later, again) in pairwise(sorted(receipts, key=lambda r: r[::-1]))
    )
    assert sum(device["received"] for device in devices) == len(receipts) - repeats > 90


def test_the_patterns_of_other_firmware_come_from_the_configuration(tmp_path):
    lines = [
        f"{1_700_000_000 + n};m3-2;> tx {n};ok\n"
        + f"{1_700_000_000 + n}.01;m3-1;rx from m3-2\n" * (n % 2)
        for n in range(10)
    ]
    (tmp_path / "log").write_text("".join(lines))
    assert "no line matches `sent`" in twinloop("replay", tmp_path / "log").stderr
    (tmp_path / "c.toml").write_text(
        "[replay]\nsent = 'tx \\d+'\nreceived = 'rx from (?P<sender>\\S+)'"
    )
    (device,) = twinloop_json("replay", tmp_path / "log", "--config", tmp_path / "c.toml")[
        "devices"
    ]
    assert (device["id"], device["received"], device["missed"]) == ("m3-2", 5, 5)
