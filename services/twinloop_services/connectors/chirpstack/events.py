"""The events of ChirpStack v3 and v4.

The server leaves out a field whose value is zero, so a missing counter or data rate is 0.
"""

import base64
import re
from typing import Any

from msgspec import structs

from twinloop_services.connectors.lorawan.receptions import read_reception
from twinloop_services.connectors.lorawan.uplinks import ServerUplink
from twinloop_services.connectors.protocol import Event
from twinloop_streams.messages.device import Reception, Told

# Where an event and its gateways' entries may give a time, the most trusted first.
_EVENT_TIME_KEYS = ("time", "publishedAt", "_timestamp", "_date")
_DOWNLINK_CODES = ("DOWNLINK", "EXPIRED", "F_CNT_DOWN")
_GATEWAY_TIME_KEYS = ("time", "gwTime")
_FRAME_KEYS = ("fCnt", "fPort", "data")
_DOWNLINK_KEYS = ("gatewayId", "gatewayID", "downlinkId")
_EUI_IN_BASE64 = re.compile(r"[A-Za-z0-9+/]{11}=")


def _lora_settings(tx_info: Event) -> Event:
    """A frame's LoRa modulation, from where version 4 puts it or else where version 3 does."""
    modulation = tx_info.get("modulation")
    lora = modulation.get("lora", {}) if isinstance(modulation, dict) else {}
    return lora or tx_info.get("loRaModulationInfo") or {}


def _device_of(event: Event) -> str:
    """Version 3 writes an EUI in base64, unless it is told to write its older JSON."""
    eui = (
        event["deviceInfo"]["devEui"]
        if "deviceInfo" in event
        else event.get("devEUI") or event["devEui"]
    )
    return base64.b64decode(eui).hex() if _EUI_IN_BASE64.fullmatch(eui) else eui


def _bandwidth_hz(given: Any) -> float:
    """Version 3 gives kilohertz."""
    bandwidth = float(given or 0)
    return bandwidth * 1e3 if bandwidth < 1e4 else bandwidth


def _may_be_lora(tx_info: Event) -> bool:
    modulation = tx_info.get("modulation")
    return not modulation or "lora" in str(modulation).lower()


def _candidate_times(event: Event, gateways: list[Event]) -> list[Any]:
    # An event's own time may be a gateway's unchecked GPS time, so the server's comes before it.
    times = [gateway.get("nsTime") for gateway in gateways]
    times += map(event.get, _EVENT_TIME_KEYS)
    if not any(times):
        times += [gateway.get(key) for key in _GATEWAY_TIME_KEYS for gateway in gateways]
    return times


def _reception(gateway: Event) -> Reception:
    name = gateway.get("gatewayId", gateway.get("gatewayID"))
    snr = gateway.get("snr", gateway.get("loRaSNR"))
    return read_reception(name, gateway.get("rssi"), snr)


def read_uplink(event: Event) -> ServerUplink | None:
    """The frame that an event tells of, or None for another kind of event."""
    # Join and log events have no reception or no frame; a txack has no rxInfo.
    if event.keys().isdisjoint(_FRAME_KEYS):
        return None
    if "rxInfo" not in event and ("txInfo" not in event or event.keys() & _DOWNLINK_KEYS):
        return None
    tx_info = event.get("txInfo") or {}
    gateways = event.get("rxInfo") or []
    lora = _lora_settings(tx_info)
    is_lora = lora or _may_be_lora(tx_info)
    uplink = ServerUplink(
        device=_device_of(event),
        session=event.get("devAddr") or "",
        counter=event.get("fCnt", 0),
        times=_candidate_times(event, gateways),
        receptions=[_reception(gateway) for gateway in gateways],
        adr=event.get("adr") is True,
        region=event.get("regionConfigId"),
        bandwidth_hz=_bandwidth_hz(lora.get("bandwidth")),
        frequency_hz=tx_info.get("frequency", 0),
        spreading_factor=lora.get("spreadingFactor"),
        data_rate=event.get("dr", tx_info.get("dr", 0)) if is_lora else None,
        coding_rate=lora.get("codeRate"),
        confirmed=event.get("confirmed", event.get("confirmedUplink", False)),
        port=event.get("fPort"),
        payload=event.get("data") or "",
    )
    if relay := event.get("relayRxInfo"):
        return _as_the_relay_heard_it(uplink, relay)
    return uplink


def _as_the_relay_heard_it(uplink: ServerUplink, relay: Event) -> ServerUplink:
    """Put the relay's measurements in place of the gateways'.

    The gateways of a relayed frame measured the relay's link, and not the device's.
    """
    name = f"relay {relay.get('devEui')}"
    return structs.replace(
        uplink,
        receptions=[read_reception(name, relay.get("rssi"), relay.get("snr"))],
        frequency_hz=relay.get("frequency", uplink.frequency_hz),
        spreading_factor=None,
        data_rate=relay.get("dr", 0),
    )


def sign_of_life(event: Event) -> str | None:
    """The device that joined, or that acknowledged a downlink."""
    is_join = "devAddr" in event and "rxInfo" not in event
    if "deviceInfo" in event and (is_join or event.get("acknowledged")):
        return event["deviceInfo"]["devEui"]
    return None


def read_news(event: Event) -> tuple[str, Told] | None:
    """The device, and what a ``status`` or a ``log`` event tells of it."""
    has_level = not (event.get("externalPowerSource") or event.get("batteryLevelUnavailable"))
    if "batteryLevel" in event and has_level:
        battery_pct = min(max(float(event["batteryLevel"]), 0.0), 100.0)
        return event["deviceInfo"]["devEui"], Told(battery_pct=battery_pct)
    if str(event.get("code")).startswith(_DOWNLINK_CODES):
        problem = f"{event['code']}: {event.get('description', '')}"[:200]
        return event["deviceInfo"]["devEui"], Told(problem=problem)
    return None
