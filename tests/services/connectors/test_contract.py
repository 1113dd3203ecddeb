"""What every connector must do."""

import json
from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.services.connectors.test_lorawan_servers import EUI, TOPICS, uplink
from tests.support.toy_connector import Pigeon
from twinloop_services.connectors import registry
from twinloop_services.connectors.agent import to_line
from twinloop_services.connectors.iotlab.connector import SerialAgents
from twinloop_services.connectors.native.connector import Native
from twinloop_services.connectors.protocol import Outgoing
from twinloop_services.connectors.topics import Topics
from twinloop_services.replay.recordings import read_recordings
from twinloop_sim import InputError
from twinloop_streams.log.catalogue import TELEMETRY
from twinloop_streams.messages.device import Command

COMMAND = Command(5, {"tx_power_dbm": 0}, expires=2_000_000_000, revert_after_s=60)


@dataclass
class Case:
    """A connector of the fleet f, and one device's report with the number 1."""

    connector: object
    device: str
    topic: str
    payload: bytes
    recorded: str | None  # the same report as a line of a recording


def server_case(kind):
    section = {"kind": kind, "url": "mqtt://127.0.0.1", "application": "app"}
    connector = registry.connector_for("f", registry.read_server_settings(section))
    event = json.dumps(uplink(kind, 1))
    return Case(connector, EUI, TOPICS[kind][0], event.encode(), event)


NATIVE, LINE = '{"boot": "a", "seq": 1}', to_line(bytes.fromhex("110701c0cf2400210e0708e807"))
CASES = {kind: server_case(kind) for kind in registry.kinds()} | {
    "native": Case(Native(Topics()), "d", "twin/f/d/up", NATIVE.encode(), f"twin/f/d/up {NATIVE}"),
    "iotlab": Case(SerialAgents("f"), "m3-1", "m3-1", LINE.encode(), f"1800000000.0;m3-1;{LINE}"),
    "toy": Case(
        Pigeon("f", None), "d", "loft/d/says", b"boot=a seq=1 copies=1 tx_power_dbm=0", None
    ),
}
every = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def sent_by(case, device):
    published = []
    case.connector.send([Outgoing("f", device, COMMAND)], published.extend)
    return published


@every
def test_a_report_on_its_topics_becomes_telemetry_that_the_log_can_hold(case):
    from paho.mqtt.client import topic_matches_sub

    assert any(topic_matches_sub(each, case.topic) for each in case.connector.filters)
    telemetry = case.connector.decode(case.topic, case.payload, 7.0)
    assert (telemetry.fleet, telemetry.device) == ("f", case.device)
    assert (telemetry.received, telemetry.report.seq) == (7.0, 1)
    assert TELEMETRY.decode(TELEMETRY.record("", telemetry).value) == telemetry


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.recorded])
def test_a_recording_reads_as_live_traffic_does(name, tmp_path):
    case = CASES[name]
    (tmp_path / "log").write_text(case.recorded)
    (recorded,) = read_recordings([tmp_path / "log"]).messages
    live = case.connector.decode(case.topic, case.payload, 7.0)
    assert (recorded.device, recorded.report) == (live.device, live.report)
    assert recorded.uplink == live.uplink


@every
@given(place=st.floats(0, 1), cut=st.integers(0, 30), junk=st.binary(max_size=8))
def test_a_damaged_message_is_read_or_refused_and_nothing_else(case, place, cut, junk):
    start = int(place * len(case.payload))
    try:
        telemetry = case.connector.decode(
            case.topic, case.payload[:start] + junk + case.payload[start + cut :], 7.0
        )
    except InputError as error:
        assert str(error)
    else:
        assert telemetry is None or telemetry.fleet == "f"


@every
def test_a_command_goes_to_its_one_device_and_a_repeat_is_the_same(case):
    ((topic, _),) = first = sent_by(case, case.device)
    assert case.device in topic.split("/")
    assert sent_by(case, case.device) == first


@every
@pytest.mark.parametrize("name", ["#", "+", "a/b", "a\nb", ""])
def test_a_devices_name_cannot_redirect_a_command(case, name):
    with pytest.raises(InputError):
        sent_by(case, name)
