"""Recordings as other servers, web pages and spreadsheets make them, and faulty counters."""

import json

import pytest

import twinloop
from tests.support.lorawan import Device, events
from tests.support.needs import shared


def counts(result):
    return [(each.received, each.missed, each.restarts) for each in result.devices]


def codes(result):
    return {warning.code for warning in result.warnings}


def replayed(name, **options):
    (path,) = shared("awkward").glob(f"*/{name}.*")
    return twinloop.replay(path, **options)


USUAL = [(36, 4, 0)]


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "gps-time-1980": [(300, 0, 0)],
        "abp-short-lives": [(242, 0, 29)],
        "tts-stored-then-live": [(8, 0, 0)],
        "tts-simulated-uplink": [(45, 0, 0)],
        "tts-two-applications": [(40, 0, 0)] * 2,
        "v3-base64-eui": USUAL * 3,
        "v3-no-rxinfo": USUAL,
        "tts-console-export": USUAL,
        "helium": USUAL,
        "ttn-v2": USUAL,
        "generic": USUAL,
        "nan_in_other_field": [(20, 0, 0)],
        "boot_id_repeats_no_clock": [(45, 0, 1)],
    }.items(),
)
def test_counts(name, expected):
    assert counts(replayed(name)) == expected


def test_a_counter_that_never_moves_loses_no_frame_and_is_named():
    result = replayed("abp-counter-always-0")
    assert (result.devices[0].received, "counter_stuck" in codes(result)) == (300, True)


def test_a_rate_that_is_not_lora_is_counted_and_gets_no_advice():
    result = replayed("lr-fhss")
    assert "rate_not_modelled" in codes(result)
    assert not any(each.changes for each in result.recommendations)


def test_a_wide_rate_is_modelled():
    assert replayed("us915-dr4-500khz").recommendations[0].config["bandwidth_khz"] == 500


def test_another_firmwares_payload_on_the_agents_port_sets_nothing():
    assert replayed("port-199-of-another-firmware").recommendations[0].config["tx_power_dbm"] == 14


@pytest.mark.parametrize("name", ["zero-signal-gateway", "relay"])
def test_a_level_that_is_not_the_links_own_weakens_nothing(name):
    (advice,) = replayed(name).recommendations
    assert advice.config["tx_power_dbm"] == 14
    assert "spreading_factor" not in advice.changes or name == "relay"


def test_losses_that_are_not_weak_signal_are_not_predicted_away():
    assert "outage" in codes(replayed("gateway-off-earlier"))
    (answer,) = replayed("confirmed-half-missing", what_ifs=[{}]).what_ifs
    assert answer.kpis["delivery_pct"] == pytest.approx(47, abs=4)


def written(tmp_path, text, name="log"):
    (tmp_path / name).write_text(text)
    return twinloop.replay(tmp_path / name)


def test_documents_as_jq_prints_them(tmp_path):
    text = "\n".join(json.dumps(event, indent=2) for event in events(Device(), frames=5))
    assert counts(written(tmp_path, text)) == [(5, 0, 0)]


def test_a_spreadsheet_with_a_row_for_each_gateway(tmp_path):
    rows = [f"A1;{n};SF9BW125;{gw};-101;2,5;868,1" for n in (1, 2, 4) for gw in ("roof", "mast")]
    text = "\n".join(["Export of March", "DevEUI;FCnt;Data rate;Gateway;RSSI;SNR;Freq", *rows])
    (device,) = written(tmp_path, text).devices
    assert (device.received, device.missed, device.duplicates) == (3, 1, 0)


def test_nan_spoils_only_a_field_that_is_used_and_null_is_no_fleet(tmp_path):
    line = '{{"fleet": null, "device": "a", "boot": 1, "config": {{"retrys": 1}}, '
    line += '"seq": {}, "{}": NaN}}'
    result = written(tmp_path, "\n".join([line.format(1, "heat"), line.format(2, "rssi_dbm")]))
    assert (list(result.fleets), result.devices[0].received, result.rejected) == (["replay"], 1, 1)
    assert {"unknown_setting", "fields_missing"} <= codes(result)
