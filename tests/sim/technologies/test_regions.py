"""The eight regions' limits, and copies of a packet."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.lorawan import Device, events, learn
from twinloop_services.controller.candidates import Candidates
from twinloop_services.steering.targets import target_of
from twinloop_sim import load_scenario, simulate
from twinloop_sim.radio.regions import packaged_regions
from twinloop_sim.technologies.lorawan.phy import time_on_air_s
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.notices import fleet_notices
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.what_if import what_if

# The most EIRP in dBm, the highest power index, the duty cycle, and whether frames end at 400 ms.
LIMITS = {
    "EU868": (16, 7, 0.01, False),
    "US915": (30, 14, 1, True),
    "AU915": (30, 14, 1, True),
    "AS923": (16, 7, 0.01, True),
    "KR920": (14, 7, 1, False),
    "IN865": (30, 10, 1, False),
    "CN470": (19.15, 7, 1, False),
    "EU433": (12.15, 5, 0.1, False),
}


@pytest.fixture(scope="module")
def member():
    (only,) = learn(events(Device(), frames=25)).members
    only.link, only.packets, only.payload_bytes = None, 0, None
    only.seconds = 0.0
    return only


@pytest.mark.parametrize("name", LIMITS)
@given(st.data(), st.integers(1, 222), st.sampled_from([40, 600]))
def test_no_advice_or_command_breaks_a_regions_limit(member, name, data, payload_bytes, period_s):
    assert packaged_regions().keys() == LIMITS.keys()
    eirp_dbm, highest_index, duty_cycle, has_dwell = LIMITS[name]
    devices = {"count": 1, "radius_m": 100, "period_s": period_s, "payload_bytes": 1}
    scenario = {"technology": "lorawan", "devices": devices, "lorawan": {"region": name}}
    member.payload_bytes = member.summary.profile.largest_payload_bytes = payload_bytes
    member.summary.profile.config = {"spreading_factor": 7, "nb_trans": 1}
    twin = Twin(FleetDefinition("f", scenario), None, [member])
    candidates = Candidates(twin, {}, ())
    wanted = {key: data.draw(st.sampled_from(values)) for key, values in candidates.values.items()}
    config = {key: values.item() for key, values in candidates.realised(wanted).items()}

    on_air_s = time_on_air_s(payload_bytes + 13, config["spreading_factor"])
    assert config["tx_power_dbm"] + 2 <= eirp_dbm
    assert on_air_s <= 0.4004 or not has_dwell
    assert config["nb_trans"] * on_air_s <= duty_cycle * period_s
    target = target_of(config, twin.scenario.region)
    assert target.power_index <= highest_index
    assert target.data_rate <= (3 if name == "US915" else 5)


def test_frequencies_that_fit_several_regions_bring_the_strictest_limits_and_a_warning():
    recorded = events(Device(), frames=45)
    for event in recorded:
        event["txInfo"]["frequency"] = 922_100_000
    twin = learn(recorded)
    assert max(twin.scenario.parameters["tx_power_dbm"].values) == 12
    assert max(twin.scenario.parameters["spreading_factor"].values) == 10
    assert "region_ambiguous" in [notice.code for notice in fleet_notices(twin)]


def vineyard(*changes):
    base = [
        "count=300",
        "radius_m=5000",
        "spreading_factor=7",
        "tx_power_dbm=14",
        "propagation.fading_db=6",
    ]
    return simulate(load_scenario("vineyard", [*base, *changes])).kpis


def test_copies_cost_energy_and_save_packets_in_both_models():
    once, thrice = vineyard(), vineyard("nb_trans=3")
    assert thrice["transmissions_per_packet"] == pytest.approx(3, abs=0.01)
    assert thrice["delivery_pct"] > once["delivery_pct"] + 5
    analytic = vineyard("nb_trans=3", "resolution=analytic")
    assert analytic["delivery_pct"] == pytest.approx(thrice["delivery_pct"], abs=2)
    assert analytic["power_mw"] == pytest.approx(thrice["power_mw"], rel=0.03)


def test_twice_the_bandwidth_halves_the_time_on_air_and_costs_three_decibels():
    wide, weaker = vineyard("bandwidth_khz=250"), vineyard("tx_power_dbm=11")
    assert wide["latency_ms"] == pytest.approx(weaker["latency_ms"] / 2, rel=0.02)
    assert wide["delivery_pct"] == pytest.approx(weaker["delivery_pct"], abs=1.5)


def test_a_what_if_answers_for_a_servers_whole_adr():
    twin = learn(events(Device(snr_db=-18.0, spreading_factor=12, fading_db=4), frames=200))
    today, chirpstack, things_stack = (
        what_if(twin, config, {}).kpis
        for config in ({}, {"rule": "adr"}, {"rule": "things-stack-adr"})
    )
    for under_rule in (chirpstack, things_stack):
        assert under_rule["transmissions_per_packet"] > 1.1
    assert things_stack["delivery_pct"] > today["delivery_pct"] + 2
    # With 5 dB less margin, ChirpStack's takes a lucky frame for room to go faster for good.
    assert chirpstack["power_mw"] < 0.7 * things_stack["power_mw"]
    assert chirpstack["delivery_pct"] < things_stack["delivery_pct"] - 2
