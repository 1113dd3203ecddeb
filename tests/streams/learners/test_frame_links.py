from dataclasses import replace

import msgspec
import numpy as np
import pytest

from tests.support.lorawan import (
    CHANNELS_HZ,
    PERIOD_S,
    START,
    Device,
    events,
    learn,
    true_delivery_pct,
)
from twinloop_streams.twin.causes import causes_of, fleet_causes, name_outages
from twinloop_streams.twin.notices import fleet_notices
from twinloop_streams.twin.what_if import what_if


def delivery(twin, horizon="typical", **config):
    answer = what_if(twin, config, {}, horizon=horizon)
    return answer.kpis["delivery_pct"], *answer.intervals["delivery_pct"]


def codes(twin):
    return {notice.code for notice in fleet_notices(twin)}


def wandering(mean_db):
    return lambda number: mean_db + 7 * np.sin(2 * np.pi * number / 144)


@pytest.mark.parametrize(("seen", "asked"), [(12, 7), (12, 9), (7, 9), (7, 12), (8, 7)])
def test_a_link_that_wanders_over_the_day_is_predicted_at_other_rates(seen, asked):
    device = Device(wandering(-8), seen, fading_db=3)
    middle, low, high = delivery(learn(events(device, frames=576)), spreading_factor=asked)
    truth = true_delivery_pct(replace(device, spreading_factor=asked))
    assert middle == pytest.approx(truth, abs=5)
    assert low - 1 <= truth <= high + 1


def test_now_follows_the_last_windows_and_typical_the_whole_day():
    twin = learn(events(Device(wandering(-5)), frames=288 + 121))  # it ends in the daily fade
    assert delivery(twin, "now")[0] < 45 < 60 < delivery(twin)[0]


def test_an_interval_widens_away_from_the_settings_seen_and_narrows_with_frames():
    def width(twin, factor):
        _, low, high = delivery(twin, spreading_factor=factor)
        return high - low

    device = Device(-13, 12, fading_db=4)
    short, long = (learn(events(device, frames=frames)) for frames in (45, 900))
    assert width(long, 12) < width(long, 9) / 2
    assert width(long, 9) < width(short, 9)


def test_a_saturated_snr_does_not_hide_a_strong_signal():
    (member,) = learn(events(Device(35), frames=60)).members
    assert member.loss_db == pytest.approx(14 + 117 - 35, abs=1.5)


def test_every_gateway_that_hears_a_frame_adds_to_its_chance():
    device = Device(-8, 10, fading_db=4, gateways={"a": 0, "b": 0, "c": 0})
    twin = learn(events(device, frames=500))
    truth = true_delivery_pct(replace(device, spreading_factor=7))
    assert truth > true_delivery_pct(Device(-8, 7, fading_db=4)) + 25
    assert delivery(twin, spreading_factor=7)[0] == pytest.approx(truth, abs=4)
    assert len(twin.network.gateways_m) == 3


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        (Device(-7, fading_db=4), "weak_signal"),
        (Device(0, noise_db=dict.fromkeys(CHANNELS_HZ[:2], 12)), "channels"),
        (Device(15, noise_db=dict.fromkeys(CHANNELS_HZ[2:5], 99)), "channels"),
        (Device(is_down=lambda _, number: 100 <= number < 250), "outage"),
        (Device(20, lost=0.3), "unknown"),
    ],
)
def test_each_cause_of_loss_is_told_from_the_others(device, cause):
    recorded = events(device, frames=600)
    causes = msgspec.structs.asdict(causes_of(learn(recorded).members[0].link))
    assert sum(causes.values()) == pytest.approx(100 - len(recorded) / 6, abs=2.5)
    assert causes[cause] > 0.8 * sum(causes.values())


def test_collisions_are_named_and_not_counted_twice():
    # Sixty devices at SF12 on eight channels, with the 3.7% that pure ALOHA loses there.
    recorded = events(*[Device(0, 12, lost=0.037)] * 60, frames=105)
    twin = learn(recorded)
    causes = fleet_causes(twin.members)
    assert causes.collisions > 1.5  # capture saves the others
    assert delivery(twin)[0] == pytest.approx(len(recorded) / 63, abs=1.2)


def test_an_outage_is_named_with_its_times_and_is_not_radio_loss():
    twin = learn(events(Device(-2, is_down=lambda _, number: 100 <= number < 200), frames=400))
    (outage,) = name_outages(twin.calibration.outages)
    assert (outage.of, outage.gateways) == ("gateway_or_server", ["roof"])
    assert (outage.start, outage.end) == (START + 99 * PERIOD_S, START + 200 * PERIOD_S)
    assert delivery(twin, "now")[0] > 97
    assert delivery(twin)[0] == pytest.approx(74, abs=2)
    assert delivery(twin, spreading_factor=10)[0] == pytest.approx(74, abs=2)


@pytest.mark.parametrize(("down", "named"), [({"a"}, "gateway"), ({"a", "b"}, "server")])
def test_a_short_outage_shows_in_a_fleet_and_a_gateways_is_told_from_the_servers(down, named):
    def is_down(gateway, number):
        return gateway in down and 50 <= number < 53

    devices = [Device(gateways={gateway: 0}, is_down=is_down) for gateway in "ab" * 5]
    (outage,) = name_outages(learn(events(*devices, frames=120)).calibration.outages)
    assert (outage.of, set(outage.gateways)) == (named, down)


def test_one_devices_silence_is_no_outage_while_its_gateway_hears_the_others():
    shielded = Device(lost=lambda number: 50 <= number < 80)
    assert not learn(events(shielded, Device(), Device(), frames=200)).calibration.outages


def test_a_weak_link_that_fades_for_hours_is_no_outage():
    twin = learn(events(Device(wandering(-10)), frames=600))
    assert not twin.calibration.outages


def test_a_gateways_noisy_channel_is_pooled_for_a_device_that_is_never_heard_there():
    noise_db = {CHANNELS_HZ[0]: 15}
    twin = learn(events(Device(-4, noise_db=noise_db), *[Device(12, noise_db=noise_db)] * 3))
    assert "noisy_channel" in codes(twin)
    assert twin.members[0].link.shape.bad_channels_hz == [CHANNELS_HZ[0]]


def test_occasional_confirmed_frames_and_adr_steps_close_as_many_windows_as_steady_ones():
    def windows(device):
        return learn(events(*[device] * 10)).calibration.version

    varied = Device(spreading_factor=lambda n: 7 + n // 15 % 3, confirmed=lambda n: n % 10 == 0)
    assert windows(varied) == windows(Device()) == 14


def test_frames_at_random_rates_are_all_learned_from():
    factors = np.random.default_rng(0).integers(7, 13, 600)
    device = Device(-12, lambda number: int(factors[number]), fading_db=4)
    twin = learn(events(device, frames=600))
    for factor in (7, 9, 12):
        truth = true_delivery_pct(replace(device, spreading_factor=factor))
        assert delivery(twin, spreading_factor=factor)[0] == pytest.approx(truth, abs=6)


def test_power_that_adr_sets_is_not_learned_as_path_loss():
    twin = learn(events(Device(4, adr=True), frames=100))
    assert twin.members[0].loss_db is None
    assert "power_unknown" in codes(twin)
    assert "ADR" in what_if(twin, {"tx_power_dbm": 2}, {}).resolution.caution
    middle, _, high = delivery(twin, tx_power_dbm=2)
    assert middle < 75 < 95 < high


def test_a_lasting_change_of_level_ends_the_long_run_before_it():
    twin = learn(events(Device(lambda number: 8 if number < 500 else -7), frames=800))
    assert "level_changed" in codes(twin)
    assert delivery(twin)[0] == pytest.approx(true_delivery_pct(Device(-7)), abs=6)


def test_a_link_stays_small_and_true_however_long_it_runs():
    device = Device(wandering(-3), gateways={f"g{number}": number for number in range(12)})
    twins = [learn(events(device, frames=frames)) for frames in (700, 2_500)]
    assert all(len(msgspec.json.encode(twin.members[0])) < 12_000 for twin in twins)
    truth = true_delivery_pct(replace(device, snr_db=wandering(-9)))
    assert delivery(twins[1], tx_power_dbm=8)[0] == pytest.approx(truth, abs=4)


def test_the_analytic_model_answers_from_the_same_links():
    twin = learn(events(Device(-6, fading_db=4), Device(20, lost=0.2)))
    modelled = what_if(twin, {}, {}, resolution="analytic").kpis["delivery_pct"]
    assert modelled == pytest.approx(delivery(twin)[0], abs=1.5)


def test_a_late_frame_fills_its_gap():
    recorded = events(Device(), frames=45)
    recorded[5], recorded[7] = recorded[7], recorded[5]
    assert sum(msgspec.structs.astuple(causes_of(learn(recorded).members[0].link))) == 0
