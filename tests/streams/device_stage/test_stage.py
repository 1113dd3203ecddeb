import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from twinloop_streams.device_stage.stage import update_device
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.messages.device import Ack, Command, Report, Telemetry

NOW = 1.8e9


def report(seq, boot="a", **fields):
    counters = {
        "uptime_s": 10.0 * seq,
        "sent": 25 * seq,
        "delivered": 20 * seq,
        "energy_j": 0.1 * seq,
    }
    return Telemetry("f", "d", NOW, Report(boot, seq, **counters | fields))


def frames(*counters, timed=True, session=""):
    times = [NOW + 600 * place for place in range(len(counters))]
    return [
        Telemetry("f", "d", time, Report(session, counter, time if timed else None), region="EU868")
        for counter, time in zip(counters, times, strict=True)
    ]


def feed(messages, state=None):
    state = state or DeviceState("f", "d")
    return state, [summary for message in messages for summary in update_device(state, message)]


def test_reports_out_of_order_and_repeated_leave_the_state_of_the_newest():  # fault 5
    order = [4, 1, 3, 2]
    state, _ = feed(
        report(seq, config={"min_be": seq}, config_version=seq) for seq in order + order
    )
    assert (state.totals.reports, state.totals.sent, state.totals.delivered) == (4, 100, 80)
    assert (state.totals.missed, state.totals.duplicates, state.totals.restarts) == (0, 4, 0)
    assert (state.profile.config, state.profile.config_version) == ({"min_be": 4}, 4)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    ("counters", "received", "missed", "restarts", "duplicates"),
    [
        ((500, 501, 0, 1), 4, 0, 1, 0),
        ((65_535, 0), 2, 0, 0, 0),
        ((65_533, 1, 65_535, 2), 4, 2, 0, 0),
        ((2**32 - 1, 0), 2, 0, 0, 0),
        ((10, 12, 11, 11), 3, 0, 0, 1),
        ((0, 1, 2, 3, 0, 1), 6, 0, 1, 0),
        ((10, 20), 2, 9, 0, 0),
    ],
)
def test_restart_wrap_reordering_and_duplicate_are_told_apart(  # fault 7
    counters, received, missed, restarts, duplicates, timed
):
    totals = feed(frames(*counters, timed=timed))[0].totals
    assert (totals.reports, totals.missed, totals.restarts, totals.duplicates) == (
        received,
        missed,
        restarts,
        duplicates,
    )
    assert (totals.sent, totals.delivered) == (received + missed, received)


def test_a_late_frame_from_before_a_restart_is_not_a_jump():  # fault 7
    first, late, third, *after = frames(500, 501, 502, 0, 1, 2)
    totals = feed([first, third, *after[:2], late, after[2]])[0].totals
    assert (totals.reports, totals.missed, totals.restarts) == (6, 0, 1)


def test_a_late_report_from_an_earlier_boot_adds_to_the_totals_alone():  # fault 7
    messages = [
        report(1, config={"min_be": 1}),
        report(1, "b", config={"min_be": 2}),
        report(2, config={"min_be": 1}),
    ]
    state, _ = feed(messages)
    assert (state.totals.reports, state.totals.sent, state.totals.restarts) == (3, 75, 1)
    assert state.profile.config == {"min_be": 2}


def test_lost_reports_are_not_radio_loss():  # fault 2
    state, summaries = feed([report(1), report(2), report(50)])
    assert state.totals.missed == 47
    assert summaries[-1].evidence.delivered / summaries[-1].evidence.packets_with_known_fate == 0.8


@pytest.mark.parametrize(
    ("time", "flags"),
    [
        (NOW - 3, []),
        (NOW + 300, ["clock_skew"]),
        (NOW - 300, ["clock_skew"]),
        (12.0, ["clock_unset"]),
        (NOW + 365 * 86_400, ["clock_skew"]),
        (NOW * 1e3, ["clock_not_in_seconds"]),
    ],
)
def test_a_wrong_clock_is_flagged_and_changes_nothing_else(time, flags):  # fault 6
    state, summaries = feed([report(1, time=time), report(2, time=time)])
    assert state.flags == flags
    assert state.last_seen == summaries[-1].received == NOW
    assert summaries[-1].evidence.seconds == 20


def test_a_negative_latency_is_flagged_and_left_out():  # fault 6
    state, _ = feed([report(1, latency_ms=[5.0, -300_000.0, 7.0])])
    assert state.flags == ["negative_latency"]
    assert (state.evidence.latencies, state.evidence.latency_sum_ms) == (2, 12)


def test_the_interval_that_spans_a_change_of_configuration_is_not_learned_from():
    messages = [report(1, config={"min_be": 1}), *(report(n, config={"min_be": 2}) for n in (2, 3))]
    state, _ = feed(messages)
    assert (state.evidence.sent, state.totals.sent) == (25, 75)


def test_an_old_acknowledgement_does_not_undo_a_newer_one():
    acks = [Telemetry("f", "d", NOW, ack=Ack(v, "applied", {"min_be": v})) for v in (4, 3)]
    state, _ = feed([report(1), *acks])
    assert (state.profile.config_version, state.profile.config) == (4, {"min_be": 4})


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 60)), min_size=1, max_size=80))
def test_any_order_and_any_repetition_give_the_same_totals(keys):
    totals = feed(report(seq, boot) for boot, seq in keys)[0].totals
    newest = {boot: max(seq for name, seq in keys if name == boot) for boot, _ in keys}
    assert totals.reports == len(set(keys))
    assert (totals.sent, totals.delivered) == (25 * sum(newest.values()), 20 * sum(newest.values()))


@given(
    st.lists(st.integers(0, 70_000) | st.integers(0, 30), min_size=1, max_size=60), st.booleans()
)
def test_delivery_stays_within_bounds_whatever_the_counters_do(counters, timed):  # fault 7
    state, _ = feed(frames(*counters, timed=timed))
    assert 0 < state.totals.delivered <= state.totals.sent
    assert state.evidence.delivered <= state.evidence.packets_with_known_fate


@given(st.integers(1, 29))
def test_saving_and_restoring_midway_changes_nothing(cut):
    messages = [
        report(seq, rssi_dbm=-70.0 - seq % 7, config={"min_be": seq // 10}) for seq in range(1, 31)
    ]
    whole, summaries = feed(messages)
    half, early = feed(messages[:cut])
    resumed, late = feed(
        messages[cut:], msgspec.json.decode(msgspec.json.encode(half), type=DeviceState)
    )
    assert (resumed, early + late) == (whole, summaries)


def state_after(*messages):
    state = DeviceState("f", "d")
    for fields in messages:
        update_device(state, Telemetry("f", "d", 0.0, **fields))
    return state


def test_a_refusal_does_not_change_what_a_device_is_taken_to_run():
    first = {"report": Report("a", 1, config={"min_be": 3})}
    state = state_after(first, {"ack": Ack(5, "rejected", {"min_be": 7})})
    assert (state.profile.config, state.profile.config_version) == ({"min_be": 3}, 0)


def test_an_awaited_command_is_confirmed_by_the_first_report_that_shows_its_values():
    reports = [{"report": Report("a", n, config={"min_be": 2 + n})} for n in (1, 2)]
    state = state_after(reports[0], {"awaited": Command(5, {"min_be": 4})}, reports[1])
    assert state.profile.config_version == 5


def test_energy_that_comes_only_now_and_then_is_counted_over_the_whole_gap():
    energies_j = 1.0, 2.0, None, 4.0
    reports = [
        Report("a", n, uptime_s=10 * n, energy_j=each) for n, each in enumerate(energies_j, 1)
    ]
    evidence = state_after(*({"report": each} for each in reports)).evidence
    assert (evidence.energy_j, evidence.metered_s) == (4.0, 40.0)


def test_packets_after_a_counter_has_been_reset_are_added_to_the_total():
    reports = [Report("a", n, sent=sent) for n, sent in enumerate((50, 80, 10), 1)]
    assert state_after(*({"report": each} for each in reports)).totals.sent == 90
