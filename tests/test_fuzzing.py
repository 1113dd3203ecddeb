"""Sound inputs, damaged at random. Each must work, or be refused with a message."""

import json
import tomllib
from contextlib import suppress

import pytest
from fastapi.testclient import TestClient
from hypothesis import given
from hypothesis import strategies as st

from tests.services.connectors.test_lorawan_servers import uplink
from tests.support.deployment import numbered_report
from tests.support.rig import HEALTHY, Rig
from twinloop_services.api.app import create_app
from twinloop_services.api.guard import Tokens
from twinloop_services.connectors.iotlab.nodes import choose_nodes, read_nodes, scenario_text
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.replay.replay import replay
from twinloop_services.serve.settings import load_fleets, load_settings
from twinloop_sim import (
    TwinloopError,
    calibrate_delay,
    calibrate_energy,
    calibrate_offsets,
    calibrate_propagation,
    load_scenario,
    optimize,
    simulate,
)
from twinloop_sim.backhaul.gensim import Topology, Trace, read_gensim
from twinloop_sim.scenario.load import example_path

ODD = st.sampled_from(
    [
        None,
        True,
        0,
        -1,
        0.5,
        3,
        1e-30,
        1e30,
        10**30,
        float("nan"),
        "",
        "x",
        "\ud800",
        [],
        [1],
        [[1, 2]],
        {},
        {"a": 1},
    ]
)
PIECES = st.sampled_from(
    [
        b"",
        b"\n",
        b",",
        b";",
        b'"',
        b"-",
        b"0",
        b"1e999",
        b"nan",
        b"\xff",
        b"\0",
        b"x",
        b" ",
        b":",
        b"9" * 30,
    ]
)
SCENARIO = tomllib.loads(example_path("factory").read_text()) | {
    "duration_s": 2,
    "peak": {"count": 60},
    "downlink": {"period_s": 5},
    "search": {"min_be": [1]},
}
NODES = {
    "items": [
        {"network_address": f"m3-{n}.lille.x", "x": "1", "y": str(n), "z": "0"} for n in range(3)
    ]
}


def paths(document, trail=()):
    children = (
        document.items()
        if isinstance(document, dict)
        else enumerate(document)
        if isinstance(document, list)
        else ()
    )
    return [trail, *(path for key, child in children for path in paths(child, (*trail, key)))]


@st.composite
def damaged(draw, document):
    holder = [json.loads(json.dumps(document))]
    for _ in range(draw(st.integers(1, 2))):
        *trail, last = draw(st.sampled_from(paths(holder)[1:]))
        parent = holder
        for key in trail:
            parent = parent[key]
        parent[last] = json.loads(json.dumps(draw(ODD)))
    return json.dumps(holder[0]).encode()


@st.composite
def garbled(draw, text):
    data = text.encode()
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(PIECES) + data[start + draw(st.sampled_from([0, 1, 3, 999])) :]
    return data


def replayed(path):
    replay(read_recordings([path]))


READERS = {
    "scenario": (damaged(SCENARIO), lambda path: simulate(load_scenario(path), replications=1)),
    "scenario text": (garbled(example_path("vineyard").read_text()), load_scenario),
    "settings": (
        damaged(
            {"mqtt": {"prefix": "a"}, "fleets": {"f": {"scenario": "factory", "waves": [1.0]}}}
        ),
        lambda path: load_fleets(load_settings(path, {})),
    ),
    "nodes": (
        damaged(NODES),
        lambda path: scenario_text(*choose_nodes(read_nodes(path, None), None, None), "agent"),
    ),
    "report": (
        damaged(
            json.loads(numbered_report(3)) | {"device": "d", "time": 1.8e9, "config": {"min_be": 1}}
        ),
        replayed,
    ),
    "chirpstack": (damaged(uplink("chirpstack", 3) | {"time": "2026-01-01T00:00:00Z"}), replayed),
    "things stack": (
        damaged(uplink("things-stack", 3) | {"received_at": "2026-01-01T00:00:00Z"}),
        replayed,
    ),
    "serial log": (
        garbled("1700000000.1;m3-1;Sending request 1\n1700000001;m3-1;source address: a\n"),
        replayed,
    ),
    "kpi table": (
        garbled("a,b,cost,delivery_pct\n1,x,5,90\n2,y,6,95\n"),
        lambda path: optimize(path, method="exhaustive"),
    ),
    "power table": (garbled("time_s,power_w\n0,1\n1,2\n2,1\n"), calibrate_energy),
    "oml": (
        garbled("protocol: 5\nschema: 1 consumption\n\n0 1 1 5 0 1 3 1\n0 1 2 6 0 nan 3 1\n"),
        calibrate_energy,
    ),
    "links": (
        garbled("x_tx,y_tx,x_rx,y_rx,loss_db\n" + "".join(f"0,0,{n},1,6{n}\n" for n in range(6))),
        calibrate_propagation,
    ),
    "offsets": (
        garbled("source,load,latency_ms\nsim,1,1\nreal,1,2\nsim,2,1\nreal,2,3\n"),
        calibrate_offsets,
    ),
    "delays": (
        garbled("send_time,size,latency_ms\n" + "".join(f"{n},{n}1,2\n" for n in range(9))),
        calibrate_delay,
    ),
    "topology": (
        garbled(
            '<topology id="t"><host id="a"><edge id="e" source="a" destination="b" bandwidth="9"/>'
            '</host><switch id="b"/></topology>'
        ),
        lambda path: read_gensim(path, Topology),
    ),
    "traffic": (
        garbled(
            '{"type": "traffic", "id": "t", "arrivals": [{"type": "arrival", "id": "m", "time": 1, '
            '"source": "a", "destination": "b", "size": 5}]}'
        ),
        lambda path: read_gensim(path, Trace),
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", READERS)
@given(data=st.data())
def test_no_file_ends_in_a_traceback(kind, data, tmp_path):
    contents, read = READERS[kind]
    (tmp_path / "file").write_bytes(data.draw(contents))
    with suppress(TwinloopError):
        read(tmp_path / "file")


@pytest.fixture(scope="module")
def client():
    rig = Rig(changes=[*HEALTHY, "duration_s=2"])
    rig.run(3)
    return TestClient(create_app(rig.log, dict, Tokens()), base_url="http://127.0.0.1")


QUESTION = {
    "resolution": "analytic",
    "focus": {"centre_m": [0, 0], "radius_m": 2},
    "backhaul": {"delay_ms": 3, "rate_bps": 9_000, "overhead_bytes": 5},
    "config": {"min_be": 1, "gateways": 2},
    "devices": {"count": 5, "period_s": 1, "radius_m": 9, "hardware": "ns3"},
    "seed": 1,
    "duration_s": 2,
    "engine": "fast",
}


@pytest.mark.parametrize(
    ("path", "body"),
    [("simulate", SCENARIO), ("fleets/plant/what-if", QUESTION)],
    ids=["simulate", "what-if"],
)
@given(data=st.data())
def test_no_request_body_ends_in_a_server_error(client, path, body, data):
    content = data.draw(damaged(body) | garbled(json.dumps(body)))
    assert (
        client.post(
            f"/v1/{path}", content=content, headers={"Content-Type": "application/json"}
        ).status_code
        < 500
    )


@given(
    st.sampled_from(
        [
            "devices/{}",
            "devices?after={}",
            "devices?limit={}",
            "rollouts/{}",
            "jobs/{}",
            "windows?limit={}",
        ]
    ),
    st.sampled_from(["", "-1", "0", "9" * 30, "%00", "%ff", "%2e%2e", "%ed%a0%80", "x" * 999]),
)
def test_no_address_ends_in_a_server_error(client, path, value):
    assert client.get(f"/v1/fleets/plant/{path.format(value)}").status_code < 500
