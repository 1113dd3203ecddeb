"""The events of ChirpStack v3 and v4.

The server leaves out a field whose value is zero, so a missing counter or data rate is 0.
"""

import dataclasses
from typing import Any

from twinloop_services.connectors.lorawan.receptions import read_reception
from twinloop_services.connectors.lorawan.uplinks import ServerUplink
from twinloop_services.connectors.protocol import Event


def read_uplink(event: Event) -> ServerUplink | None:
    """The frame that an event tells of, or None for another kind of event."""
    # Join and log events have no reception or no frame; a txack has no rxInfo.
    is_frame = any(key in event for key in ("fCnt", "fPort", "data"))
    if not (is_frame and "rxInfo" in event):
        return None
    sent, heard = event.get("txInfo") or {}, event["rxInfo"] or []
    modulation = sent.get("modulation")
    lora = modulation.get("lora", {}) if isinstance(modulation, dict) else {}
    lora = lora or sent.get("loRaModulationInfo") or {}
    stamps = [gateway.get(key) for key in ("nsTime", "time", "gwTime") for gateway in heard]
    uplink = ServerUplink(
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


def _as_the_relay_heard_it(
    uplink: ServerUplink, name: Any, relay: Event, data_rate: Any
) -> ServerUplink:
    """The gateways of a relayed frame measured the relay's link, and not the device's."""
    return dataclasses.replace(
        uplink,
        receptions=[read_reception(f"relay {name}", relay.get("rssi"), relay.get("snr"))],
        frequency_hz=relay.get("frequency", uplink.frequency_hz),
        spreading_factor=None,
        data_rate=data_rate,
    )


def sign_of_life(event: Event) -> str | None:
    """The device that joined, or that acknowledged a downlink."""
    is_join = "devAddr" in event and "rxInfo" not in event
    if "deviceInfo" in event and (is_join or event.get("acknowledged")):
        return event["deviceInfo"]["devEui"]
    return None
