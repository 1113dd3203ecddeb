"""A LoRaWAN uplink, in terms that no server owns, and the telemetry that it makes."""

import base64
import re
from contextlib import suppress
from typing import Any

import msgspec
from msgspec.structs import replace

from twinloop_services.connectors.agent import clock_of, decode_compact
from twinloop_services.connectors.lorawan.receptions import best_first
from twinloop_sim.files.times import parse_time
from twinloop_sim.radio.regions import NARROW_KHZ, region_called, region_named, regions_at
from twinloop_sim.technologies.lorawan.phy import SPREADING_FACTORS
from twinloop_streams.messages.device import Ack, Reception, Report, Telemetry, Uplink
from twinloop_streams.messages.names import check_name

AGENT_PORT = 199  # the LoRaWAN port that the C agent's messages travel on
_USUAL_REGION = "EU868"  # for a frame that tells neither its region nor its frequency
_WIDE_KHZ = (250, 500)
_MAX_FREQUENCY_HZ = 1e10  # far above any LoRaWAN band, so from here on it counts as unknown
_HEXADECIMAL = re.compile(r"[0-9a-f]+|[0-9A-F]+")
# Servers write the coding rates 1 to 4 as "4/5" to "4/8", or as "CR_4_5" to "CR_4_8".
_CODING_RATE = re.compile(r"4[/_]([5-8])")


class ServerUplink(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    """One uplink's fields, as an event has them. They are checked when they become telemetry."""

    device: str
    session: str
    counter: Any
    times: list[Any]  # candidates, the most trusted first
    receptions: list[Reception]
    adr: bool = False
    region: Any = None  # the server's own name for it
    frequency_hz: Any
    bandwidth_hz: Any = None
    spreading_factor: Any
    data_rate: Any = 0
    coding_rate: Any
    confirmed: Any
    port: Any
    payload: str
    payload_bytes: Any = None  # where only its size is given


def _payload_bytes(payload: str) -> int:
    """The size of the payload that a text encodes.

    Servers write base64, but archives are often rewritten in hexadecimal.

    >>> _payload_bytes("AQID"), _payload_bytes("010203"), _payload_bytes("A" * 16)
    (3, 3, 12)
    """
    if len(payload) > 4 and len(payload) % 2 == 0 and _HEXADECIMAL.fullmatch(payload):
        is_mostly_zeros = 2 * payload.count("A") > len(payload)  # in base64
        if not is_mostly_zeros:
            return len(payload) // 2
    return len(payload.rstrip("=")) * 3 // 4


def _config(uplink: ServerUplink, region: str) -> dict[str, Any]:
    """Those of the device's settings that the frame shows."""
    config: dict[str, Any] = {"confirmed": bool(uplink.confirmed)}
    factor, bandwidth_khz = uplink.spreading_factor, round(float(uplink.bandwidth_hz or 0) / 1e3)
    if not factor:
        factor, bandwidth_khz = region_named(region).rates.get(uplink.data_rate, (None, 0))
    if factor in SPREADING_FACTORS:
        config["spreading_factor"] = int(factor)
    if bandwidth_khz in _WIDE_KHZ:
        config["bandwidth_khz"] = bandwidth_khz
    if rate := _CODING_RATE.search(str(uplink.coding_rate)):
        config["coding_rate"] = int(rate[1]) - 4
    return config


def _frame_report(
    uplink: ServerUplink, region: str, time: float | None, receptions: list[Reception]
) -> Report:
    """The report that the server's view of a frame amounts to, with its best reception's levels."""
    fields = {
        "boot": uplink.session,
        "seq": uplink.counter,
        "time": time,
        "rssi_dbm": receptions[0].rssi_dbm if receptions else None,
        "snr_db": receptions[0].snr_db if receptions else None,
        "payload_bytes": uplink.payload_bytes or _payload_bytes(uplink.payload),
        "config": _config(uplink, region),
    }
    return msgspec.convert(fields, Report, strict=False)


def as_telemetry(uplink: ServerUplink, fleet: str, received: float) -> Telemetry:
    """Check an uplink and turn it into telemetry, along with any message of the agent in it.

    :param received: the time to use if the uplink has none of its own
    """
    named = region_called(str(uplink.region))
    region = named or regions_at(float(uplink.frequency_hz)) or _USUAL_REGION
    stamp = next(filter(None, uplink.times), None)
    time = parse_time(stamp) if stamp else None
    receptions = best_first(uplink.receptions)
    report = _frame_report(uplink, region, time, receptions)
    frequency_hz = round(float(uplink.frequency_hz))
    if not 0 < frequency_hz < _MAX_FREQUENCY_HZ:
        frequency_hz = 0
    bandwidth_khz = (report.config or {}).get("bandwidth_khz", NARROW_KHZ)
    on_air = Uplink(frequency_hz, receptions, uplink.adr, bandwidth_khz)
    device = check_name("device", uplink.device)
    telemetry = Telemetry(fleet, device, time or received, report, region=region, uplink=on_air)
    if uplink.port == AGENT_PORT:
        with suppress(ValueError):  # another application's payload is still a frame that arrived
            message = decode_compact(base64.b64decode(uplink.payload))
            return _with_agent_message(telemetry, report, message)
    return telemetry


def _with_agent_message(telemetry: Telemetry, frame: Report, message: Report | Ack) -> Telemetry:
    """Add what the agent says to what the server saw of the frame.

    The server knows the packets and the signal; only the agent knows power and energy.
    """
    if isinstance(message, Ack):
        return replace(telemetry, ack=message)
    report = replace(
        frame,
        config=(message.config or {}) | (frame.config or {}),
        uptime_s=message.uptime_s,
        energy_j=message.energy_j,
        state_s=message.state_s,
        voltage_v=message.voltage_v,
        config_version=message.config_version,
    )
    return replace(telemetry, report=report, agent=clock_of(message, telemetry.received))
