"""Uplink events of ChirpStack v3 and v4 and The Things Stack v3, as telemetry.

All three leave out a field whose value is zero, so a missing counter, SNR or data rate is 0.
"""

import base64
import dataclasses
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from twinloop_sim.errors import InputError
from twinloop_sim.files.times import parse_time
from twinloop_sim.radio.lora import REGIONS, SPREADING_FACTORS
from twinloop_streams.messages.compact import clock_of, decode_compact
from twinloop_streams.messages.device import Ack, Reception, Report, Telemetry, Uplink
from twinloop_streams.messages.receptions import best_first, read_reception
from twinloop_streams.messages.topics import check_name

Event = dict[str, Any]
AGENT_PORT = 199  # the LoRaWAN port that the C agent's messages travel on
_US915_FROM_HZ = 900e6


@dataclass(frozen=True, kw_only=True)
class _Uplink:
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


def is_server_event(event: Event) -> bool:
    return any(key in event for key in ("deviceInfo", "devEUI", "devEui", "end_device_ids"))


def _chirpstack(event: Event) -> _Uplink | None:
    # Join and log events have no reception or no frame; a txack has no rxInfo.
    is_frame = any(key in event for key in ("fCnt", "fPort", "data"))
    if not (is_frame and "rxInfo" in event):
        return None
    sent, heard = event.get("txInfo") or {}, event["rxInfo"] or []
    modulation = sent.get("modulation")
    lora = modulation.get("lora", {}) if isinstance(modulation, dict) else {}
    lora = lora or sent.get("loRaModulationInfo") or {}
    stamps = [gateway.get(key) for key in ("nsTime", "time", "gwTime") for gateway in heard]
    uplink = _Uplink(
        device=event["deviceInfo"]["devEui"] if "deviceInfo" in event else event["devEUI"],
        session=event.get("devAddr") or "",
        counter=event.get("fCnt", 0),
        times=[
            *(event.get(key) for key in ("time", "publishedAt", "_timestamp", "_date")),
            *stamps,
        ],
        receptions=[
            read_reception(
                g.get("gatewayId", g.get("gatewayID")),
                g.get("rssi"),
                g.get("snr", g.get("loRaSNR")),
            )
            for g in heard
        ],
        adr=event.get("adr") is True,
        frequency_hz=sent.get("frequency", 0),
        spreading_factor=lora.get("spreadingFactor"),
        data_rate=event.get("dr", sent.get("dr", 0)),
        coding_rate=lora.get("codeRate"),
        confirmed=event.get("confirmed", event.get("confirmedUplink", False)),
        port=event.get("fPort"),
        payload=event.get("data") or "",
    )
    if relay := event.get("relayRxInfo"):
        return _as_the_relay_heard_it(uplink, relay.get("devEui"), relay, relay.get("dr", 0))
    return uplink


def _as_the_relay_heard_it(uplink: _Uplink, name: Any, relay: Event, data_rate: Any) -> _Uplink:
    """The gateways of a relayed frame measured the relay's link, and not the device's."""
    return dataclasses.replace(
        uplink,
        receptions=[read_reception(f"relay {name}", relay.get("rssi"), relay.get("snr"))],
        frequency_hz=relay.get("frequency", uplink.frequency_hz),
        spreading_factor=None,
        data_rate=data_rate,
    )


def _things_stack_reception(metadata: Event) -> Reception:
    if relay := metadata.get("relay"):  # the levels beside it are the relay's measure of the device
        name = f"relay {relay.get('device_id')}"
    else:
        name = metadata.get("gateway_ids", {}).get("gateway_id")
        # Every gateway of another network comes under the one name "packetbroker".
        name = metadata.get("packet_broker", {}).get("forwarder_gateway_id", name)
    rssi = metadata.get("rssi", metadata.get("channel_rssi"))
    return read_reception(name, rssi, metadata.get("snr"))


def _things_stack(event: Event) -> _Uplink | None:
    if "uplink_message" not in event:
        return None
    message, ids = event["uplink_message"], event["end_device_ids"]
    settings, heard = message.get("settings", {}), message.get("rx_metadata", [])
    lora = settings.get("data_rate", {}).get("lora", {})
    return _Uplink(
        device=ids["device_id"],
        session=message.get("session_key_id") or ids.get("dev_addr") or "",
        counter=message.get("f_cnt", 0),
        times=[
            event.get("received_at"),
            message.get("received_at"),
            *(g.get("time") for g in heard),
        ],
        receptions=[_things_stack_reception(metadata) for metadata in heard],
        frequency_hz=settings.get("frequency", 0),
        spreading_factor=lora.get("spreading_factor"),
        data_rate=None,
        coding_rate=lora.get("coding_rate", settings.get("coding_rate")),
        confirmed=message.get("confirmed", False),
        port=message.get("f_port"),
        payload=message.get("frm_payload") or "",
    )


def _payload_bytes(payload: str) -> int:
    """Servers write base64, but archives are often rewritten in hexadecimal."""
    if len(payload) > 4 and re.fullmatch(r"([0-9a-f]{2})+|([0-9A-F]{2})+", payload):
        return len(payload) // 2
    return len(payload.rstrip("=")) * 3 // 4


def _config(uplink: _Uplink, region: str) -> dict[str, Any]:
    config: dict[str, Any] = {"confirmed": bool(uplink.confirmed)}
    factors = dict(enumerate(REGIONS[region].data_rates))
    factor = uplink.spreading_factor or factors.get(uplink.data_rate)
    if factor in SPREADING_FACTORS:
        config["spreading_factor"] = factor
    if rate := re.search(r"4[/_]([5-8])", str(uplink.coding_rate)):
        return config | {"coding_rate": int(rate[1]) - 4}
    return config


def _as_telemetry(uplink: _Uplink, fleet: str, received: float) -> Telemetry:
    region: Literal["EU868", "US915"] = (
        "US915" if float(uplink.frequency_hz) >= _US915_FROM_HZ else "EU868"
    )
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


def _sign_of_life(event: Event) -> str | None:
    """The device that joined, or that acknowledged a downlink."""
    if "join_accept" in event or "downlink_ack" in event:
        return event["end_device_ids"]["device_id"]
    is_join = "devAddr" in event and "rxInfo" not in event
    return (
        event["deviceInfo"]["devEui"]
        if "deviceInfo" in event and (is_join or event.get("acknowledged"))
        else None
    )


def decode_server_event(event: Event, fleet: str, received: float) -> Telemetry | None:
    """None for an event that tells nothing. ``received`` serves if the event has no time."""
    try:
        uplink = _things_stack(event) if "end_device_ids" in event else _chirpstack(event)
        if uplink:
            return _as_telemetry(uplink, fleet, received)
        device = _sign_of_life(event)
        return Telemetry(fleet, check_name("device", device), received) if device else None
    except KeyError as error:
        raise InputError(f"the uplink event lacks {error}") from error
    except (TypeError, AttributeError, ValueError, OverflowError) as error:
        raise InputError(f"the uplink event is malformed: {error}") from error
