"""What measured links add to a simulated answer: its interval, its outages and its cautions."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import Estimate
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.radio.measured_links import MeasuredLinks
from twinloop_sim.technologies.lorawan.measured import needed_level_db
from twinloop_streams.learners.frame_links.tally import DAY_S
from twinloop_streams.twin.link_intervals import ENDS, possibilities

DAILY = "daily_delivery_pct"
_NOTABLE_OUTAGE_PCT = 1.0  # of the frames; less is not worth a caution


def _interval(middle_pct: float, possible: Floats, expected: float) -> tuple[float, float]:
    """``possible`` values of the links' delivery, scaled as the simulation scaled ``expected``."""
    low, high = np.quantile(possible, ENDS) * middle_pct / max(expected, 1e-9)
    if middle_pct > 100 * expected:  # retransmissions make up for losses in proportion
        low, high = 100 - (1 - np.quantile(possible, ENDS)) * (100 - middle_pct) / (1 - expected)
    return max(min(float(low), middle_pct), 0.0), min(max(float(high), middle_pct), 100.0)


def with_measured_links(
    estimate: Estimate, network: Network, settings: Settings, *, changes_power: bool
) -> Estimate:
    """Take the outages off an estimate, and give delivery the intervals of the links."""
    links = network.measured
    radio_pct = estimate.kpis["delivery_pct"]
    if links is None or radio_pct is None or not links.is_known.any():
        return estimate
    possible = possibilities(network, settings, changes_power=changes_power)
    weights = links.is_known / network.period_s
    weights /= weights.sum()
    expected = float(possible.middle @ weights)
    in_outages = links.lost_in_outages(needed_level_db(network, settings))
    available = 1 - float(np.average(in_outages, weights=1 / network.period_s))
    # The second gateway may help not at all, or twice as much.
    least_available = 1 - float(np.average(links.in_outages, weights=1 / network.period_s))
    most_available = min(2 * available - least_available, 1.0)

    low, high = _interval(radio_pct, possible.long_run @ weights, expected)
    day_low, day_high = _interval(radio_pct, possible.one_day @ weights, expected)
    if available < 1 - ENDS[0]:  # outages are too common to be left out of a bad day
        day_low *= max(1 - (1 - available) / (2 * ENDS[0]), 0.0)
    packet_pct = 100 / max(DAY_S * float((1 / network.period_s).sum()), 1.0)  # a day's are whole
    day_low = math.floor(min(day_low, available * radio_pct) / packet_pct) * packet_pct
    day_high = 100 - math.floor((100 - day_high) / packet_pct) * packet_pct
    kpis = estimate.kpis | {"delivery_pct": available * radio_pct, DAILY: available * radio_pct}
    intervals = estimate.intervals | {
        "delivery_pct": (least_available * low, most_available * high),
        DAILY: (day_low, day_high),
    }
    if (efficiency := kpis["bytes_per_joule"]) is not None and radio_pct:
        kpis["bytes_per_joule"] = available * efficiency
        per_point = available * efficiency / radio_pct
        intervals["bytes_per_joule"] = per_point * low, per_point * high
    return replace(estimate, kpis=kpis, intervals=intervals)


def cautions(links: MeasuredLinks, settings: Settings, *, changes_power: bool) -> Iterator[str]:
    """Where the question goes beyond what the frames can tell."""
    if changes_power and (count := int((links.is_known * links.unknown_power_db > 0).sum())):
        yield (
            f"the server's ADR may have lowered the power of {count} devices, which is taken to "
            "be at its highest; if it has, they will do better than this"
        )
    if (outage_pct := 100 * float(links.in_outages.mean())) >= _NOTABLE_OUTAGE_PCT:
        yield (
            f"this takes outages to go on costing {outage_pct:.0f}% of the frames, as they have; "
            'the horizon "now" leaves them out'
        )
    is_confirmed = np.asarray(settings["confirmed"], dtype=bool)
    if count := int((links.is_known & (links.was_confirmed != is_confirmed)).sum()):
        yield (
            f"for {count} devices, no frame tells how many losses a retransmission makes up for, "
            "so delivery may be lower than this"
        )
