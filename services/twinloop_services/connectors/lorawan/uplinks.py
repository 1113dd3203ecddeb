"""A LoRaWAN uplink, in terms that no server owns, and the telemetry that it makes."""

import base64
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec
from msgspec.structs import replace

from twinloop_services.connectors.agent import clock_of, decode_compact
from twinloop_services.connectors.lorawan.receptions import best_first
from twinloop_sim.files.times import parse_time
from twinloop_sim.radio.regions import packaged_regions
from twinloop_sim.technologies.lorawan.phy import SPREADING_FACTORS
from twinloop_streams.messages.device import Ack, Reception, Report, Telemetry, Uplink
from twinloop_streams.messages.names import check_name

AGENT_PORT = 199  # the LoRaWAN port that the C agent's messages travel on
_US915_FROM_HZ = 900e6


@dataclass(frozen=True, kw_only=True)
class ServerUplink:
    """The fields as an event has them. They are checked when they become telemetry."""

    device: str
    session: str
    counter: Any
    times: list[Any]  # candidates, the most trusted first
    receptions: list[Reception]
    adr: bool = False
    frequency_hz: Any
    spreading_factor: Any
    data_rate: Any = 0
    coding_rate: Any
    confirmed: Any
    port: Any
    payload: str


def _payload_bytes(payload: str) -> int:
    """Servers write base64, but archives are often rewritten in hexadecimal."""
    if len(payload) > 4 and re.fullmatch(r"([0-9a-f]{2})+|([0-9A-F]{2})+", payload):
        return len(payload) // 2
    return len(payload.rstrip("=")) * 3 // 4


def _config(uplink: ServerUplink, region: str) -> dict[str, Any]:
    config: dict[str, Any] = {"confirmed": bool(uplink.confirmed)}
    factors = dict(enumerate(packaged_regions()[region].data_rates))
    factor = uplink.spreading_factor or factors.get(uplink.data_rate)
    if factor in SPREADING_FACTORS:
        config["spreading_factor"] = factor
    if rate := re.search(r"4[/_]([5-8])", str(uplink.coding_rate)):
        return config | {"coding_rate": int(rate[1]) - 4}
    return config


def as_telemetry(uplink: ServerUplink, fleet: str, received: float) -> Telemetry:
    """``received`` serves if the uplink has no time of its own."""
    region = "US915" if float(uplink.frequency_hz) >= _US915_FROM_HZ else "EU868"
    time = next((parse_time(stamp) for stamp in uplink.times if stamp), None)
    receptions = best_first(uplink.receptions)
    fields = {
        "boot": uplink.session,
        "seq": uplink.counter,
        "time": time,
        "rssi_dbm": receptions[0].rssi_dbm if receptions else None,
        "snr_db": receptions[0].snr_db if receptions else None,
        "payload_bytes": _payload_bytes(uplink.payload),
        "config": _config(uplink, region),
    }
    report, received = msgspec.convert(fields, Report, strict=False), time or received
    frequency_hz = round(float(uplink.frequency_hz))
    on_air = Uplink(frequency_hz if 0 < frequency_hz < 1e10 else 0, receptions, uplink.adr)
    device = check_name("device", uplink.device)
    telemetry = Telemetry(fleet, device, received, report, region=region, uplink=on_air)
    if uplink.port == AGENT_PORT:
        with suppress(ValueError):  # another application's payload is still a frame that arrived
            return _with_agents_word(
                telemetry, report, decode_compact(base64.b64decode(uplink.payload))
            )
    return telemetry


def _with_agents_word(telemetry: Telemetry, frame: Report, word: Report | Ack) -> Telemetry:
    """The server knows the packets and the signal; only the agent knows power and energy."""
    if isinstance(word, Ack):
        return replace(telemetry, ack=word)
    report = replace(
        frame,
        config=(word.config or {}) | (frame.config or {}),
        **{
            name: getattr(word, name)
            for name in ("uptime_s", "energy_j", "state_s", "voltage_v", "config_version")
        },
    )
    return replace(telemetry, report=report, agent=clock_of(word, telemetry.received))
