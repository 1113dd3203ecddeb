import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.needs import shared
from twinloop_services.connectors.native.messages import decode_device_message
from twinloop_services.connectors.registry import connector_of_event
from twinloop_services.connectors.topics import Topics
from twinloop_sim import InputError


def decode(**fields):
    return decode_device_message(
        "a/b/fleet/d 1/up", json.dumps({"boot": "a", "seq": 1} | fields).encode(), 0.0
    )


def test_only_boot_and_seq_are_required_and_unknown_fields_are_ignored():
    telemetry = decode(temperature=21)
    assert (telemetry.fleet, telemetry.device, telemetry.report.seq) == ("fleet", "d 1", 1)


def test_the_schema_fixes_a_fields_type():  # fault 8
    assert [decode(voltage_v=v).report.voltage_v for v in (3, 3.3, "3.3", None)] == [
        3.0,
        3.3,
        3.3,
        None,
    ]


@pytest.mark.parametrize("name", ["a/b", "+", "#", "", "a\0", "x" * 129])
def test_a_name_cannot_reshape_a_topic(name):
    with pytest.raises(InputError, match="device name"):
        Topics().of("fleet", name, "cmd")


@given(st.binary(max_size=60))
def test_arbitrary_bytes_are_refused_with_a_reason(payload):
    with pytest.raises(InputError, match=r"\w"):
        decode_device_message("twin/f/d/up", payload, 0.0)


@pytest.mark.parametrize(
    ("name", "device", "factor", "rate", "size", "snr_db"),
    [
        ("chirpstack-v4/up.json", "0101010101010101", 11, 1, 1, 10.5),
        ("tts-v3/mqtt-up.json", "dev1", 7, 2, 17, 5),
    ],
)
def test_the_servers_documented_uplinks_decode(name, device, factor, rate, size, snr_db):
    event = json.loads(shared(f"lorawan/{name}").read_text())
    telemetry = connector_of_event(event).decode_event(event, "f", 0.0)
    report = telemetry.report
    assert (telemetry.device, telemetry.region, report.seq) == (device, "EU868", 0)
    assert (report.config["spreading_factor"], report.config["coding_rate"]) == (factor, rate)
    assert (report.payload_bytes, report.snr_db) == (size, snr_db)
    assert 1.5e9 < report.time < 1.7e9


def test_omitted_fields_are_zero_and_the_data_rate_follows_the_region():
    event = {
        "devEUI": "ab",
        "fPort": 1,
        "rxInfo": [{"rssi": -110}],
        "txInfo": {"frequency": 902_300_000},
    }
    telemetry = connector_of_event(event).decode_event(event, "f", 5.0)
    assert (telemetry.report.seq, telemetry.report.snr_db, telemetry.received) == (0, 0, 5.0)
    assert (telemetry.region, telemetry.report.config["spreading_factor"]) == ("US915", 10)
