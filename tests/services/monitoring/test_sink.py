import json
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.support.deployment import numbered_report
from tests.support.monitoring import InfluxDb, dashboard_queries, victoria_metrics
from tests.support.rig import HEALTHY, Rig
from tests.support.servers import wait_until
from twinloop_services.monitoring.influxdb import Influx
from twinloop_services.monitoring.settings import InfluxSection
from twinloop_services.monitoring.sink import Sink
from twinloop_sim.errors import UnavailableError

ODD_NAME = '<b onclick="x">it\'s, a=1 \u00e9'


@pytest.fixture
def influxdb(tmp_path):
    with InfluxDb(tmp_path) as server:
        server.query("CREATE DATABASE twinloop")
        yield server


def sink_for(rig, url, version=1):
    return Sink(rig.log, Influx(InfluxSection(url=url, version=version)))


def empty(sink):
    with closing(sink):
        while sink.step():
            pass


def test_every_influxql_query_returns_data(influxdb):
    rig = Rig(changes=HEALTHY, mode="auto")
    sink = sink_for(rig, influxdb.url)
    rig.run(10)
    rig.ask("create", config={"frame_retries": 5}, reason='a "quoted",\nreason \\')
    rollout = rig.finish_rollout()
    empty(sink)
    queries = set(dashboard_queries("query", "plant"))
    assert len(queries) == 7
    assert [query for query in queries if not influxdb.query(query)] == []
    assert (
        influxdb.query("SELECT reason FROM event WHERE action = 'start'")[0][1]
        == 'a "quoted",\nreason \\'
    )
    wave = rollout.waves[-1]
    promised, delivered = wave.expected["changed"].predicted, wave.observed["changed"]
    fields = "number, outcome, promised_delivery_pct, delivered_delivery_pct"
    assert [row[1:] for row in influxdb.query(f"SELECT {fields} FROM rollout")] == [
        [rollout.id, rollout.status, promised["delivery_pct"], delivered["delivery_pct"]]
    ]
    observed = influxdb.query("SELECT delivery_pct FROM fleet WHERE source = 'observed'")
    assert [value for _, value in observed] == [
        window.observed["delivery_pct"] for window in rig.windows
    ]


def test_an_odd_name_stays_text(influxdb):
    rig = Rig()
    sink = sink_for(rig, influxdb.url)
    rig.ingest([(name, "up", numbered_report(1)) for name in (ODD_NAME, "back\\")])
    empty(sink)
    names = influxdb.query("SHOW TAG VALUES FROM device WITH KEY = device")
    assert [name for _, name in names] == [ODD_NAME, "back\u2216"]


def test_an_outage_or_a_bad_point_loses_nothing_and_holds_nothing_up(influxdb):  # fault 8
    class Unavailable(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_error(503)

    def report(seq, device, value):
        return (
            device,
            "up",
            json.dumps(
                json.loads(numbered_report(2 * seq))
                | {"voltage_v": value, "config": {"gain": value}}
            ).encode(),
        )

    rig = Rig()
    influxdb.http.post(
        "/write?db=twinloop", content='device,device=x config_taken="text" 1800000000000000001'
    ).raise_for_status()
    with HTTPServer(("127.0.0.1", 0), Unavailable) as outage:
        threading.Thread(target=outage.serve_forever, daemon=True).start()
        for seq in range(1, 6):
            with closing(sink_for(rig, f"http://127.0.0.1:{outage.server_port}")) as sink:
                rig.clock.advance(20)
                rig.ingest(
                    [report(seq, f"d{n}", value) for n, value in enumerate([3, 3.3, "3.3", None])]
                )
                with pytest.raises(UnavailableError, match="503"):
                    sink.step()
        outage.shutdown()
    assert len(rig.windows) == 5
    rig.ingest(
        [("clash", "up", b'{"boot": "a", "seq": 1, "config": {"taken": 1}}'), report(6, "d0", 3)]
    )
    empty(sink_for(rig, influxdb.url))
    assert influxdb.query("SELECT count(delivery_pct) FROM device")[0][1] == 21
    assert ["config_gain", "float"] in influxdb.query("SHOW FIELD KEYS FROM device")


def test_the_v2_api_is_written_to(tmp_path):
    with victoria_metrics(tmp_path) as server:
        rig = Rig(changes=HEALTHY)
        rig.clock.advance(time.time() - 600 - rig.clock())
        sink = sink_for(rig, server.url, version=2)
        rig.run(3)
        empty(sink)

        def stored():
            server.http.get("/internal/force_flush")
            return server.http.get(
                "/api/v1/export", params={"match[]": "device_delivery_pct"}
            ).text.splitlines()

        wait_until(lambda: len(stored()) == 20)
        assert {len(json.loads(series)["values"]) for series in stored()} == {3}
