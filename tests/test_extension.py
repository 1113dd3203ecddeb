"""A technology and a connector that the source does not know of close the loop."""

import ast
import json
from contextlib import closing

import httpx

from tests.support.needs import ROOT
from tests.support.servers import free_port, wait_until
from tests.support.toy_connector import Pigeon
from tests.support.toy_technology import Beacon
from twinloop_services.connectors import registry as connectors
from twinloop_services.emulator.fleet import EmulatedFleet
from twinloop_services.emulator.world import World
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_services.serve.service import running
from twinloop_services.serve.settings import load_settings
from twinloop_sim import load_scenario
from twinloop_sim.technologies import registry as technologies
from twinloop_streams.clock import wall_clock

SITE = """
technology = "beacon"
devices = { count = 10, radius_m = 22, period_s = 0.5 }
config = { tx_power_dbm = -17 }
"""


def in_pigeon(report):
    names = ("boot", "seq", "uptime_s", "sent", "delivered", "energy_j", "rssi_dbm")
    fields = {name: report[name] for name in names if name in report} | report["config"]
    return " ".join(f"{name}={value}" for name, value in fields.items()).encode()


def test_a_toy_technology_is_mended_through_a_toy_connector(mosquitto, tmp_path, monkeypatch):
    monkeypatch.setattr(technologies, "_registered", {})
    monkeypatch.setattr(connectors, "_kinds", connectors.kinds())
    technologies.register(Beacon())
    connectors.register(Pigeon)
    (tmp_path / "site.toml").write_text(SITE)
    (tmp_path / "c.toml").write_text(
        f'mqtt.url = "{mosquitto.url}"\nhttp.listen = "127.0.0.1:{free_port()}"\n'
        '[fleets.loft]\nscenario = "site.toml"\nmode = "auto"\nsurrogate = "sklearn"\nbudget = 10\n'
        f'server = {{ kind = "pigeon", url = "{mosquitto.url}" }}'
    )
    fleet = EmulatedFleet(World(load_scenario(tmp_path / "site.toml"), 1), wall_clock, 1)
    heard, delivery_pct = [], []

    def obey(topic, payload):
        heard.append(payload.decode())
        name, value = heard[-1].split("=")
        device = fleet.devices[topic.split("/")[1]]
        device.config = device.config | {name: int(value)}

    with (
        running(load_settings(tmp_path / "c.toml", {})) as endpoints,
        httpx.Client(base_url=endpoints.http, trust_env=False) as http,
        closing(Connection(Broker.parse(mosquitto.url), ["loft/+/hears"], obey)) as loft,
    ):

        def get(path=""):
            return http.get(f"/v1/fleets/loft{path}").json()

        def live_until_completed():
            outcome, messages = fleet.live()
            delivery_pct.append(outcome.kpis()["delivery_pct"])
            for device, _, body in messages:
                loft.publish(f"loft/{device}/says", in_pigeon(json.loads(body)))
            reports = len(delivery_pct)
            wait_until(lambda: get("/devices/node-10").get("totals", {}).get("reports") == reports)
            return [r for r in get("/rollouts")["rollouts"] if r["status"] == "completed"]

        wait_until(lambda: http.get("/readyz").is_success)
        wait_until(live_until_completed, 120)
        assert get()["technology"] == "beacon"
        refusal = http.post("/v1/fleets/loft/rollouts", json={"config": {"copies": 2}})
        assert "cannot set copies" in refusal.json()["detail"]
    assert set(heard) <= {"tx_power_dbm=-9", "tx_power_dbm=0"}
    assert delivery_pct[0] < 80 < 90 < fleet.live()[0].kpis()["delivery_pct"]


def test_no_code_outside_the_technologies_names_one():
    """A name may stand in a sentence or a file's text, but not by itself, as a branch needs it."""
    names, found = set(technologies.technologies()), []
    for package in ("sim", "streams", "services"):
        for path in (ROOT / package).rglob("*.py"):
            constants = (
                n for n in ast.walk(ast.parse(path.read_text())) if type(n) is ast.Constant
            )
            if "technologies" not in path.parts and names & {node.value for node in constants}:
                found.append(path)
    assert found == []
