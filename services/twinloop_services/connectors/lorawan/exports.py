"""Uplinks from servers that Twinloop reads only in recordings: Helium, TTN v2, and tables."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from twinloop_services.connectors.lorawan.receptions import read_reception
from twinloop_services.connectors.lorawan.uplinks import ServerUplink
from twinloop_services.connectors.protocol import Event
from twinloop_sim.errors import InputError
from twinloop_sim.files.tables import Table
from twinloop_streams.messages.device import Reception

# The headings that each column may have, in order of preference.
_COLUMNS = {
    "device": (
        "deveui",
        "dev_eui",
        "device_eui",
        "device_id",
        "dev_id",
        "device",
        "eui",
        "device_name",
    ),
    "counter": (
        "fcnt",
        "f_cnt",
        "frame_counter",
        "counter",
        "fcnt_up",
        "fcntup",
        "seq",
        "frame_count",
    ),
    "time": ("time", "timestamp", "received_at", "datetime", "date", "time_utc", "reported_at"),
    "rate": (
        "sf",
        "spreading_factor",
        "spreadingfactor",
        "spreading",
        "datr",
        "data_rate",
        "datarate",
        "dr",
    ),
    "rssi": ("rssi", "rssi_dbm"),
    "snr": ("snr", "snr_db", "lsnr", "lorasnr"),
    "frequency": ("frequency", "frequency_hz", "frequency_mhz", "freq", "freq_mhz", "freq_hz"),
    "gateway": ("gateway", "gateway_id", "gatewayid", "gateway_eui", "gw", "gtw_id"),
    "size": ("payload_bytes", "payload_size", "size", "length", "size_bytes"),
    "session": ("devaddr", "dev_addr"),
}
_RATE = re.compile(r"SF(\d+)(?:BW(\d+))?|(?:DR)?(\d+)(?:\.0*)?", re.I)
_LOWEST_FACTOR = 7  # a smaller number is the index of a data rate


def _rate(text: Any) -> dict[str, Any]:
    """
    >>> _rate("SF9BW125"), _rate("DR3")["data_rate"]
    ({'spreading_factor': 9, 'bandwidth_hz': 125000, 'data_rate': None}, 3)
    """
    found = _RATE.fullmatch(str(text).replace(" ", ""))
    number = int(found[1] or found[3]) if found else None
    is_index = found and (found[0].upper().startswith("DR") or (number or 0) < _LOWEST_FACTOR)
    return {
        "spreading_factor": None if is_index else number,
        "bandwidth_hz": 1_000 * int(found[2]) if found and found[2] else None,
        "data_rate": number if is_index else None,
    }


def _hertz(frequency: Any) -> float:
    """It is given in megahertz as often as not."""
    value = float(frequency or 0)
    return value * 1e6 if value < 1e4 else value


def _from_helium(event: Event) -> ServerUplink:
    hotspots = event["hotspots"] or [{}]
    return ServerUplink(
        device=str(event.get("dev_eui") or event["id"]).lower(),
        session=event.get("devaddr") or "",
        counter=event["fcnt"],
        times=[event.get("reported_at")],
        receptions=[
            read_reception(h.get("name", h.get("id")), h.get("rssi"), h.get("snr"))
            for h in hotspots
        ],
        frequency_hz=_hertz(hotspots[0].get("frequency")),
        **_rate(hotspots[0].get("spreading")),
        coding_rate=None,
        confirmed=False,
        port=event.get("port"),
        payload=event.get("payload") or "",
        payload_bytes=event.get("payload_size"),
    )


def _from_ttn_v2(event: Event) -> ServerUplink:
    metadata = event["metadata"]
    gateways = metadata.get("gateways") or []
    return ServerUplink(
        device=event["dev_id"],
        session="",
        counter=event.get("counter", 0),
        times=[metadata.get("time")],
        receptions=[read_reception(g.get("gtw_id"), g.get("rssi"), g.get("snr")) for g in gateways],
        frequency_hz=_hertz(metadata.get("frequency")),
        **_rate(metadata.get("data_rate")),
        coding_rate=metadata.get("coding_rate"),
        confirmed=event.get("confirmed", False),
        port=event.get("port"),
        payload=event.get("payload_raw") or "",
    )


def read_export(event: Event) -> ServerUplink | None:
    """None if the event is from neither Helium nor TTN v2."""
    if {"hotspots", "fcnt"} <= event.keys():
        return _from_helium(event)
    return _from_ttn_v2(event) if {"dev_id", "metadata"} <= event.keys() else None


def is_table_of_uplinks(table: Table) -> bool:
    """Whether it has a device and a frame counter."""
    return all(table.first_of(_COLUMNS[key]) for key in ("device", "counter"))


def uplinks_in(table: Table) -> Iterator[ServerUplink]:
    """The rows of one frame, one for each gateway, must follow each other."""
    found = {key: name for key, names in _COLUMNS.items() if (name := table.first_of(names))}
    if "rate" not in found:
        raise InputError(f"{table.path}: needs a column for the spreading factor, such as sf")

    def numbers(key: str) -> list[float | None]:
        values = table.numbers(found[key]) if key in found else np.full(len(table.rows), np.nan)
        return [None if np.isnan(value) else value for value in values.tolist()]

    def texts(key: str) -> list[str]:
        return table.texts(found[key]) if key in found else [""] * len(table.rows)

    times = table.times(found["time"]).tolist() if "time" in found else [None] * len(table.rows)
    counters = table.numbers(found["counter"], required=True).astype(int).tolist()
    devices, rates, sessions, gateways = map(texts, ("device", "rate", "session", "gateway"))
    rssis, snrs, frequencies, sizes = map(numbers, ("rssi", "snr", "frequency", "size"))
    last = None
    for row, gateway in enumerate(gateways):
        reception = read_reception(gateway, rssis[row], snrs[row])
        if "snr" not in found:
            reception = Reception(reception.gateway, reception.rssi_dbm, None)
        is_same_frame = last and (last.device, last.counter) == (devices[row], counters[row])
        if last and is_same_frame and all(gateway != each.gateway for each in last.receptions):
            last.receptions.append(reception)
            continue
        if last:
            yield last
        last = ServerUplink(
            device=devices[row],
            session=sessions[row],
            counter=counters[row],
            times=[times[row]],
            receptions=[reception],
            frequency_hz=_hertz(frequencies[row]),
            **_rate(
                f"DR{rates[row]}" if found["rate"] == "dr" and rates[row].isdigit() else rates[row]
            ),
            coding_rate=None,
            confirmed=False,
            port=None,
            payload="",
            payload_bytes=sizes[row],
        )
    if last:
        yield last
