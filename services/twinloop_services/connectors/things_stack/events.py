"""The events of The Things Stack v3.

The server leaves out a field whose value is zero, so a missing counter or data rate is 0.
"""

from twinloop_services.connectors.lorawan.receptions import read_reception
from twinloop_services.connectors.lorawan.uplinks import ServerUplink
from twinloop_services.connectors.protocol import Event
from twinloop_streams.messages.device import Reception, Told


def _reception(metadata: Event) -> Reception:
    """Read one entry of ``rx_metadata``, which is from a gateway or a relay."""
    if relay := metadata.get("relay"):  # the levels beside it are the relay's measure of the device
        name = f"relay {relay.get('device_id')}"
    else:
        name = metadata.get("gateway_ids", {}).get("gateway_id")
        # Every gateway of another network comes under the one name "packetbroker".
        name = metadata.get("packet_broker", {}).get("forwarder_gateway_id", name)
    rssi = metadata.get("rssi", metadata.get("channel_rssi"))
    return read_reception(name, rssi, metadata.get("snr"))


def read_uplink(event: Event) -> ServerUplink | None:
    """The frame that an event tells of, or None for another kind of event."""
    if "uplink_message" not in event or event.get("simulated"):  # a test, from the console
        return None
    message = event["uplink_message"]
    ids = event["end_device_ids"]
    settings = message.get("settings", {})
    gateways = message.get("rx_metadata", [])
    lora = settings.get("data_rate", {}).get("lora", {})
    return ServerUplink(
        device=ids["device_id"],
        # Stored uplinks lack the key's id, so the address names a session.
        session=ids.get("dev_addr") or message.get("session_key_id") or "",
        counter=message.get("f_cnt", 0),
        times=[
            event.get("received_at"),
            message.get("received_at"),
            *(metadata.get("time") for metadata in gateways),
        ],
        receptions=[_reception(metadata) for metadata in gateways],
        region=message.get("version_ids", {}).get("band_id"),
        bandwidth_hz=lora.get("bandwidth"),
        frequency_hz=settings.get("frequency", 0),
        spreading_factor=lora.get("spreading_factor"),
        data_rate=None,
        coding_rate=lora.get("coding_rate", settings.get("coding_rate")),
        confirmed=message.get("confirmed", False),
        port=message.get("f_port"),
        payload=message.get("frm_payload") or "",
    )


def sign_of_life(event: Event) -> str | None:
    """The device that joined, or that acknowledged a downlink."""
    if "join_accept" in event or "downlink_ack" in event:
        return event["end_device_ids"]["device_id"]
    return None


def read_news(event: Event) -> tuple[str, Told] | None:
    """The device, and why a downlink to it failed."""
    if "downlink_failed" not in event:
        return None
    error = event["downlink_failed"].get("error", {})
    problem = f"{error.get('name', 'failed')}: {error.get('message_format', '')}"[:200]
    return event["end_device_ids"]["device_id"], Told(problem=problem)
