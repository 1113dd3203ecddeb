"""Twinloop as real processes, in either runtime, and numbered reports to feed it."""

import json
import time
from contextlib import ExitStack

from tests.support.servers import Service, wait_until

ROLES = ("bridge", "device", "fleet", "controller", "dispatcher", "api")
FLEET = "/v1/fleets/plant"


def numbered_report(seq, device=0):
    """A full report of realistic size, for ten seconds and ten packets."""
    return json.dumps(
        {
            "boot": "a41f",
            "seq": seq,
            "time": round(time.time(), 3),
            "uptime_s": 10.0 * seq,
            "sent": 10 * seq,
            "delivered": 9 * seq,
            "transmissions": 12 * seq,
            "energy_j": round(0.003 * seq, 4),
            "state_s": {"tx": seq / 32, "rx": seq / 64, "idle": 0.0, "sleep": 9.953125 * seq},
            "voltage_v": 3.3,
            "latency_ms": [6.1, 7.9],
            "rssi_dbm": -70 - (device + seq * seq) % 7,
        }
    ).encode()


class Deployment(ExitStack):
    """With a Kafka node each role has its own process, and without one they share a process."""

    def __init__(
        self,
        folder,
        mosquitto,
        kafka=None,
        *,
        roles=ROLES,
        settings="",
        mqtt="",
        control="",
        topics="",
        scenario="factory",
    ):
        super().__init__()
        self.config = folder / "twinloop.toml"
        text = f'{settings}\n[mqtt]\nurl = "{mosquitto.url}"\n{mqtt}\n'
        text += f'[fleets.plant]\nscenario = "{scenario}"\nsurrogate = "sklearn"\n{control}\n'
        if kafka:
            self.kafka_settings = kafka.fresh_settings()
            text += (
                f'[kafka]\nservers = "{kafka.servers}"\nprefix = "{self.kafka_settings.prefix}"\n'
            )
            text += topics
        self.config.write_text(text)
        self.roles = {
            role: Service(self.config, "--role", role) for role in (roles if kafka else ["all"])
        }

    def __enter__(self):
        super().__enter__()
        for service in self.roles.values():
            self.push(service.start(wait=False))
        try:
            for service in self.roles.values():
                service.wait_until_ready()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    @property
    def api(self):
        return self.roles.get("api") or self.roles["all"]

    def devices(self):
        found, after = [], ""
        while after is not None:
            page = self.api.get(f"{FLEET}/devices?limit=1000&after={after}")
            found, after = found + page.get("devices", []), page.get("next")
        return found

    def wait_for_reports(self, count, seconds=120):
        def devices_if_complete():
            devices = self.devices()
            return sum(device["totals"]["reports"] for device in devices) >= count and devices

        return wait_until(devices_if_complete, seconds, f"{count} reports")
