"""Each limit of docs/limits.md that no other test meets. Large ones are shrunk first."""

import gzip
import json
from functools import partial

import pytest
from fastapi.testclient import TestClient

from tests.support.rig import HEALTHY, Rig
from tests.support.scenarios import scenario
from twinloop_services.api import questions
from twinloop_services.api.app import create_app
from twinloop_services.api.guard import Tokens
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.transport.bridge import to_record
from twinloop_sim import (
    InputError,
    calibrate_energy,
    calibrate_offsets,
    calibrate_propagation,
    load_scenario,
    simulate,
    start_search,
)
from twinloop_sim.backhaul.generate import generate_topology, generate_traffic
from twinloop_sim.errors import LimitError
from twinloop_streams.log.catalogue import DEAD_LETTERS, WINDOWS
from twinloop_streams.log.protocol import Topic
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.devices import Devices

REPORT = {"boot": "a", "seq": 1}
OML = "protocol: 5\nschema: 1 consumption\n" + "".join(f"0 1 {n} {n} 0 1 1 1\n" for n in range(9))
LINKS = "x_tx,y_tx,x_rx,y_rx,loss_db\n" + "".join(f"0,0,{n},1,60\n" for n in range(9))
STATES = "source,load,latency_ms\n" + "".join(f"sim,{n},1\nreal,{n},2\n" for n in range(9))


@pytest.mark.parametrize(
    ("limit", "content", "read"),
    [
        ("twinloop_sim.calibrate.energy.trace_files.MAX_SAMPLES", OML, calibrate_energy),
        ("twinloop_sim.calibrate.propagation.fit.MAX_LINKS", LINKS, calibrate_propagation),
        ("twinloop_sim.calibrate.offsets.calibration.MAX_STATES", STATES, calibrate_offsets),
        (
            "twinloop_sim.calibrate.offsets.calibration.MAX_MEASURED_STATES",
            STATES,
            calibrate_offsets,
        ),
        (
            "twinloop_services.replay.recordings.MAX_SERIAL_LINES",
            "1797821916.47;m3-1;Success: sent\n" * 9,
            lambda path: read_recordings([path]),
        ),
    ],
    ids=["samples", "links", "states", "measured states", "serial lines"],
)
def test_too_many_rows_are_refused(limit, content, read, tmp_path, monkeypatch):
    monkeypatch.setattr(limit, 5)
    (tmp_path / "file").write_text(content)
    with pytest.raises(LimitError, match="5"):
        read(tmp_path / "file")


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(b" " * 2**20) * 70)
    with pytest.raises(LimitError, match="64 MiB"):
        load_scenario(tmp_path / "file")
    with pytest.raises(LimitError, match="line 1: longer than"):
        read_recordings([tmp_path / "file"])


@pytest.mark.parametrize("start", ["a = ", '{"a": '])
def test_deep_nesting_is_refused(start, tmp_path):
    (tmp_path / "file").write_text(start + "[" * 50_000)
    with pytest.raises(LimitError, match="nested too deeply"):
        load_scenario(tmp_path / "file")


@pytest.mark.parametrize(
    "change", ["count=2000001", "gateways=50001", "duration_s=6e6", "rule.steps=1001"]
)
def test_a_scenario_is_bounded(change):
    with pytest.raises(InputError, match="less than or equal to"):
        load_scenario("factory", ["rule.name=x", change])


def test_replications_and_configurations_are_bounded():
    with pytest.raises(LimitError, match="1,000"):
        simulate(scenario(), replications=1_001)
    with pytest.raises(LimitError, match="1,000,000"):
        start_search({"a": range(1_001), "b": range(1_000)})


@pytest.mark.parametrize(
    "field",
    [
        {"latency_ms": [1] * 1_001},
        {"config": dict.fromkeys(map(str, range(33)), 1)},
        {"boot": "x" * 129},
    ],
)
def test_a_report_is_bounded(field):
    record = to_record("twin/f/d/up", json.dumps(REPORT | field).encode(), 0.0)
    assert "length <=" in DEAD_LETTERS.decode(record.value).reason


def test_the_hundred_and_first_fleet_is_a_dead_letter():
    records = [to_record(f"twin/f{n}/d/up", json.dumps(REPORT).encode(), 0.0) for n in range(101)]
    outputs = Devices().process([(key, value) for _, key, value in records])
    (letter,) = (DEAD_LETTERS.decode(value) for topic, _, value in outputs if topic is DEAD_LETTERS)
    assert "already 100 fleets" in letter.reason


def test_a_fifth_simulation_at_once_is_told_to_wait():
    client = TestClient(create_app(Rig().log, dict, Tokens()), base_url="http://127.0.0.1")
    with questions._turn(), questions._turn(), questions._turn(), questions._turn():
        assert client.post("/v1/fleets/plant/what-if").status_code == 429
    assert client.post("/v1/fleets/plant/what-if").status_code == 200


def test_history_is_a_ring(monkeypatch):
    monkeypatch.setattr("twinloop_streams.runtime.fleets.KEPT_WINDOWS", 3)
    rig = Rig(changes=HEALTHY)
    rig.run(7)
    assert ([window.number for window in rig.windows], rig.log.count(WINDOWS)) == ([5, 6, 7], 3)


def test_a_reader_that_has_stopped_pins_only_so_much(monkeypatch):
    monkeypatch.setattr("twinloop_streams.log.sqlite.MAX_READER_LEAD", 4)
    log, stream = SqliteLog(), Topic("stream", int)
    slow, fast = log.reader(stream, "slow"), log.reader(stream, "fast")
    log.append([stream.record("k", n) for n in range(10)])
    fast.poll(10)
    fast.commit()
    assert [stream.decode(value) for _, value in slow.poll(10)] == [6, 7, 8, 9]


def test_large_records_come_in_smaller_batches(monkeypatch):
    monkeypatch.setattr("twinloop_streams.log.sqlite._MOST_BYTES", 20_000)
    log, stream = SqliteLog(), Topic("stream", str)
    reader, texts = log.reader(stream, "r"), [f"{n}\n" * 2_000 for n in range(9)]
    log.append([stream.record("é", text) for text in texts])
    batches = [*iter(lambda: reader.poll(100), [])]
    assert [stream.decode(value) for batch in batches for _, value in batch] == texts
    assert len(batches) > 2


def test_generated_topologies_and_traffic_are_bounded():
    star = partial(generate_topology, name="n", connectedness=1, bandwidth_bps=1e6)
    with pytest.raises(LimitError, match="200,000 pairs"):
        star("mesh", 700)
    with pytest.raises(LimitError, match="400,000 arrivals"):
        generate_traffic(star("star", 2), "poisson", 400_001, interval_s=1, sizes=(1, 2))
