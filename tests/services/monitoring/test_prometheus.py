import json
import subprocess
from contextlib import closing

import httpx
import pytest

from grafana.generate import dashboards
from tests.support.lorawan import Device, events, telemetry
from tests.support.monitoring import Prometheus, dashboard_queries
from tests.support.needs import ROOT, program
from tests.support.servers import TWINLOOP, Process, free_port, wait_until
from twinloop_services.addresses import Address
from twinloop_services.api.app import HttpServer
from twinloop_services.controller.definitions import define_fleet
from twinloop_services.controller.records import Control
from twinloop_services.replay.learning import learn_from
from twinloop_services.replay.recordings import Recording
from twinloop_streams.log.sqlite import SqliteLog

NEEDS_FRAMES = "twinloop_loss_ratio"  # the demo's devices report only their counters


def promtool(*arguments, **options):
    done = subprocess.run(
        [program("promtool"), *arguments], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def site_heard_by_frame():
    """The address of a twin whose fleet, named site, loses frames to a weak signal."""
    log = SqliteLog()
    define_fleet(log, "site", None, Control())
    learn_from(Recording(telemetry(events(Device(), Device(snr_db=-8.0)))), log, None)
    with closing(HttpServer(Address(), log, dict)) as server:
        yield httpx.URL(server.url).netloc.decode()


def test_every_promql_query_returns_data_from_a_running_demo(tmp_path, site_heard_by_frame):
    port = free_port()
    job = {
        "job_name": "twinloop",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{port}", site_heard_by_frame]}],
    }
    (tmp_path / "prometheus.yaml").write_text(json.dumps({"scrape_configs": [job]}))
    demo = Process(
        [
            *TWINLOOP,
            "demo",
            "vineyard",
            "--watch",
            "--http",
            f"127.0.0.1:{port}",
            "--out",
            tmp_path,
        ],
        port,
    )
    flags = f"--config.file={tmp_path}/prometheus.yaml", f"--storage.tsdb.path={tmp_path}/data"
    with (
        demo,
        Prometheus(*flags) as prometheus,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as api,
    ):
        wait_until(lambda: prometheus.query('twinloop_windows_total{fleet="demo"} > 2'))
        api.post("/v1/fleets/demo/what-if").raise_for_status()
        queries = [each for each in dashboard_queries("expr", "demo") if NEEDS_FRAMES not in each]
        queries += [each for each in dashboard_queries("expr", "site") if NEEDS_FRAMES in each]
        assert len(queries) > 45
        queries.sort(key=lambda query: "twinloop_rollout_" in query)  # these take a while to come
        for query in queries:
            wait_until(lambda: prometheus.query(query), 200, what=query)  # noqa: B023
        observed = 'twinloop_delivery_ratio{fleet="demo",source="observed"}'
        wait_until(lambda: prometheus.query(f"{observed} > 0.5 < 1"))
        assert prometheus.query('twinloop_loss_ratio{cause="weak_signal"} > 0.1 < 0.3')
        metrics = api.get("/metrics").text
        promtool("check", "metrics", input=metrics)
        assert "node-" not in metrics

        wait_until(lambda: "Still running" in demo.output, 200)
        version = api.get("/v1/fleets/demo").json()["calibration"]["version"]
        wait_until(lambda: api.get("/v1/fleets/demo").json()["calibration"]["version"] > version)
        assert demo.stop() == 0


def test_the_alerts_fire_when_they_should_and_not_before():
    promtool("test", "rules", ROOT / "tests/deploy/alert_cases.yaml")


def test_the_dashboards_are_those_that_the_generator_writes():
    assert {
        path.name: path.read_text() for path in (ROOT / "grafana/dashboards").iterdir()
    } == dashboards()
