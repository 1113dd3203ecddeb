import json
import subprocess

import httpx

from grafana.generate import dashboards
from tests.support.monitoring import Prometheus, dashboard_queries
from tests.support.needs import ROOT, program
from tests.support.servers import TWINLOOP, Process, free_port, wait_until


def promtool(*arguments, **options):
    done = subprocess.run(
        [program("promtool"), *arguments], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_promql_query_returns_data_from_a_running_demo(tmp_path):
    port = free_port()
    job = {
        "job_name": "twinloop",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{port}"]}],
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
        wait_until(lambda: prometheus.query("twinloop_windows_total > 2"))
        api.post("/v1/fleets/demo/what-if").raise_for_status()
        queries = list(dashboard_queries("expr", "demo"))
        assert len(queries) > 30
        for query in queries:
            wait_until(lambda: prometheus.query(query), what=query)  # noqa: B023
        assert prometheus.query('twinloop_delivery_ratio{source="observed"} > 0.5 < 1')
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
