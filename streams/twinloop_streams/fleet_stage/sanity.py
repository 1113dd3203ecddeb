"""Finds the devices that report nonsense, such as a wrong unit, before anything is learned.

Each is compared with the fleet's median, on ratios that do not differ much between honest devices.
The limits lie far beyond what another link, period or setting can cause.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.engine.mesh import Tree
from twinloop_sim.radio.hardware import STATES, Hardware
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.reported_tree import reported_tree

SANE_WINDOWS = 2  # in a row, after which a device is believed again
_LEAST_DEVICES = 3  # for a median that one liar cannot move
_UNIT_FACTOR = 100.0  # a wrong prefix makes a value a thousand times too large or small
_UNTIMED_POWER_FACTOR = 300.0  # a receiver that never sleeps really draws a hundred times as much
_TIMED_POWER_FACTOR = 20.0  # of the current that the data sheet gives for the same state times
_COUNT_FACTOR = 6.0
_MOST_TRIES = 20.0  # for each frame of a packet; the standards allow 8 or 15
_VOLTAGE_FACTOR = 8.0

Finding = tuple[str, Bools, str]  # the field, the devices that have it wrong, and what is wrong
Found = dict[int, dict[str, str]]  # by row, each wrong field and what is wrong with it


def _to_median(values: Floats) -> Floats:
    """Each value over the fleet's median. NaN where either is unknown."""
    known = values[np.isfinite(values)]
    middle = float(np.median(known)) if len(known) >= _LEAST_DEVICES else 0.0
    return values / middle if middle > 0 else np.full(len(values), np.nan)


def _over(part: Floats, whole: Floats) -> Floats:
    return np.where(part > 0, part, np.nan) / np.where(whole > 0, whole, np.nan)


def _wrong_clocks(measured: Measured, members: Sequence[Member], rate: Floats) -> Iterator[Finding]:
    in_states_s = np.sum([measured[f"{state}_s"] for state in STATES], axis=0)
    by_states = _to_median(_over(measured["seconds"], in_states_s))
    by_arrival = _to_median(_over(measured["seconds"], np.array([m.arrival_s for m in members])))
    # Reports that were held up arrive together too, but their rate is right.
    runs_fast = (rate < 1 / _UNIT_FACTOR) & (np.fmax(by_states, by_arrival) > _UNIT_FACTOR)
    yield "uptime_s", runs_fast, "runs far too fast, and is probably in milliseconds"
    is_long = by_states < 1 / _UNIT_FACTOR
    yield "state_s", is_long, "is far longer than its uptime, and is probably in milliseconds"


def _wrong_counts(measured: Measured, rate: Floats, hardware: Hardware) -> Iterator[Finding]:
    tries = measured.per("transmissions", "packets_with_known_tries")
    share = _to_median(measured.per("delivered", "packets_with_known_fate"))
    power_mw = 1e3 * measured.per("energy_j", "metered_s")
    # A device that really sends more also transmits more, or spends more time or energy on it.
    has_few_tries = _to_median(tries) < 1 / _COUNT_FACTOR
    has_little_airtime = _to_median(_over(measured["tx_s"], measured["sent"])) < 1 / _COUNT_FACTOR
    is_unchecked = np.isnan(tries) & (measured["tx_s"] == 0)
    radio_shows = power_mw > 2 * hardware.sleep_ma * hardware.voltage_v
    has_no_effect = (share < 1 / _COUNT_FACTOR) | (radio_shows & (_to_median(power_mw) < 1.5))
    is_hollow = has_few_tries | has_little_airtime | (is_unchecked & has_no_effect)
    problem = "is far above what its other counters allow; perhaps it counts bytes, or counts twice"
    yield "sent", (rate > _COUNT_FACTOR) & is_hollow, problem
    is_many = (_to_median(tries) > _COUNT_FACTOR) & (tries > _MOST_TRIES)
    yield (
        "transmissions",
        is_many,
        "is more than any number of retries allows; perhaps it counts bytes",
    )


def _wrong_energy(measured: Measured, hardware: Hardware) -> Iterator[Finding]:
    state_s = np.column_stack([measured[f"{state}_s"] for state in STATES])
    nominal_mas = hardware.exposure_s(state_s, np.zeros(len(state_s))) @ hardware.currents_ma
    power = measured.per("energy_j", "metered_s")
    timed = _to_median(_over(power, _over(nominal_mas, state_s.sum(axis=1))))
    is_timed = np.isfinite(timed)
    times = np.where(is_timed, timed, _to_median(np.where(power > 0, power, np.nan)))
    limit = np.where(is_timed, _TIMED_POWER_FACTOR, _UNTIMED_POWER_FACTOR)
    yield "energy_j", times > limit, "is far too large, and is probably in millijoules"
    yield "energy_j", times < 1 / limit, "is far too small, and is probably in watt-hours"


def _wrong_samples(measured: Measured, members: Sequence[Member]) -> Iterator[Finding]:
    latency = _to_median(_over(measured["latency_sum_ms"], measured["latencies"]))
    yield "latency_ms", latency > _UNIT_FACTOR, "is far too long, and is probably in microseconds"
    yield "latency_ms", latency < 1 / _UNIT_FACTOR, "is far too short, and is probably in seconds"
    is_positive = measured.per("rssi_sum_dbm", "rssi_samples") > 0
    yield "rssi_dbm", is_positive, "is above 0 dBm, and has probably lost its minus sign"
    voltage = _to_median(np.array([m.summary.profile.voltage_v or np.nan for m in members]))
    yield "voltage_v", voltage > _VOLTAGE_FACTOR, "is far too high, and is probably not in volts"


def _nonsense(measured: Measured, hardware: Hardware) -> Found:
    """The wrong fields, by row. A wrong clock hides the rest, as it spoils every rate."""
    members = measured.members
    rate = _to_median(_over(measured["timed_packets"], measured["timed_s"]))
    found: Found = defaultdict(dict)
    for field, is_wrong, problem in (
        *_wrong_clocks(measured, members, rate),
        *_wrong_counts(measured, rate, hardware),
        *_wrong_energy(measured, hardware),
        *_wrong_samples(measured, members),
    ):
        for row in np.flatnonzero(is_wrong).tolist():
            if "uptime_s" not in found[row]:
                found[row][field] = problem
    return found


def _nonsense_by_role(measured: Measured, scenario: Scenario) -> Found:
    """Relays are compared with relays, since they always listen, and send for others too."""
    members = measured.members
    reported = reported_tree(scenario, members)
    if reported is None and scenario.routing is None:
        return _nonsense(measured, scenario.hardware)
    if reported is None:  # any device may be a relay
        return _without(_nonsense(measured, scenario.hardware), "transmissions", "energy_j")
    is_relay = Tree(reported.parents).is_relay
    found: Found = {}
    for role in (is_relay, ~is_relay):
        of_peers = _nonsense(Measured(members, role), scenario.hardware)
        found |= {row: nonsense for row, nonsense in of_peers.items() if role[row]}
    return _without(found, "transmissions")


def _without(found: Found, *fields: str) -> Found:
    return {
        row: {field: problem for field, problem in nonsense.items() if field not in fields}
        for row, nonsense in found.items()
    }


def set_nonsense_aside(measured: Measured, scenario: Scenario) -> None:
    """Flag the members whose open window holds nonsense, and take their evidence out of it."""
    if not measured.members:
        return
    found = _nonsense_by_role(measured, scenario)
    for row, member in enumerate(measured.members):
        nonsense = found.get(row)
        if nonsense:
            member.nonsense, member.sane_windows = nonsense, 0
        elif member.nonsense and member.pending:
            member.sane_windows += 1
            if member.sane_windows >= SANE_WINDOWS:
                member.nonsense, member.sane_windows = {}, 0
        if member.nonsense:
            member.pending = None
    measured.leave_out(np.array([bool(member.nonsense) for member in measured.members]))
