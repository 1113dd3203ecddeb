"""Monitoring servers on loopback, and the queries that the dashboards put to them."""

import json
import re

import httpx

from tests.support.needs import ROOT, program
from tests.support.servers import Process, free_port, wait_until


class HttpProcess(Process):
    def __init__(self, command, port, env=None):
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, trust_env=False, timeout=30)
        super().__init__(command, port, env)


class InfluxDb(HttpProcess):
    def __init__(self, folder):
        port = free_port()
        env = {f"INFLUXDB_{part}_DIR": str(folder / part) for part in ("META", "DATA", "DATA_WAL")}
        env |= {
            "INFLUXDB_HTTP_BIND_ADDRESS": f"127.0.0.1:{port}",
            "INFLUXDB_BIND_ADDRESS": f"127.0.0.1:{free_port()}",
        }
        # Debian and upstream each have their own switch for usage reports.
        (folder / "influxdb.conf").write_text(
            "reporting-enabled = false\nreporting-disabled = true\n"
        )
        super().__init__([program("influxd"), "-config", folder / "influxdb.conf"], port, env)

    def query(self, text):
        (result,) = self.http.post("/query", data={"db": "twinloop", "q": text}).json()["results"]
        assert "error" not in result, (text, result)
        return [row for series in result.get("series", []) for row in series["values"]]


def victoria_metrics(folder):
    port = free_port()
    return HttpProcess(
        [
            program("victoria-metrics"),
            f"-storageDataPath={folder}",
            f"-httpListenAddr=127.0.0.1:{port}",
        ],
        port,
    )


class Prometheus(HttpProcess):
    def __init__(self, *flags):
        port = free_port()
        super().__init__(
            [program("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{port}"], port
        )

    def query(self, text):
        wait_until(lambda: self.http.get("/-/ready").is_success)
        answer = self.http.get("/api/v1/query", params={"query": text}).json()
        assert answer["status"] == "success", (text, answer)
        return [each for each in answer["data"]["result"] if each["value"][1] != "NaN"]


def dashboard_queries(key, fleet):
    """``expr`` gives the PromQL and ``query`` the InfluxQL, with the variables filled in."""
    values = {
        "$fleet": fleet,
        "${fleet:regex}": re.escape(fleet),
        "$__rate_interval": "1m",
        "$__interval": "1m",
        "$timeFilter": "time > 1799990000s AND time < 1800010000s",
    }
    for path in sorted((ROOT / "grafana/dashboards").glob("*.json")):
        board = json.loads(path.read_text())
        targets = [target for panel in board["panels"] for target in panel["targets"]]
        for target in targets + [each["target"] for each in board["annotations"]["list"]]:
            if text := target.get(key):
                yield re.sub(r"\$\{[\w:]+\}|\$\w+", lambda found: values[found[0]], text)
