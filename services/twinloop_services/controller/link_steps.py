"""Which spreading factor and power may be advised for a link that was learned from its frames.

To strengthen a link costs some energy, but to weaken it can strand the device. So the first needs
only a gain, while the second needs proof, and goes one step at a time.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints
from twinloop_sim.engine.network import Settings
from twinloop_sim.radio.measured_links import Explanation
from twinloop_sim.radio.parameters import Value
from twinloop_sim.scale.parts import settings_of, subnetwork
from twinloop_sim.technologies.lorawan.link_budget import PRICES, frame_charge
from twinloop_sim.technologies.lorawan.measured import measured_chances, uplink_airtime_s
from twinloop_sim.technologies.lorawan.phy import threshold_db
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.causes import causes_of
from twinloop_streams.twin.link_intervals import ENDS, possibilities
from twinloop_streams.twin.measured_links import has_unknown_power
from twinloop_streams.twin.twin import Twin

LARGEST_STEP_DB = 4.0  # one spreading factor, or two levels of power
FRAMES_BEFORE_A_STEP = 60  # at today's settings: three windows
_LEAST_GAIN = 0.005  # of delivery; less would not be seen in a thousand frames
_TINY_DB = 1e-6


def _may_be_weakened(member: Member, goal: float) -> bool:
    link, causes = member.link, causes_of(member.link)
    if link is None or link.present is None or causes is None:
        return False
    misses_goal_unexplained = causes.unknown > (1 - goal) * (100 - causes.outage)
    is_settled = link.present.frames_at_setting >= FRAMES_BEFORE_A_STEP
    return link.has_levels and is_settled and not misses_goal_unexplained


class LinkSteps:
    """A table with a row for each device, and a column for each spreading factor and power.

    :param values: what may be tried, for each parameter
    :param goal: the share of its frames that a device should deliver
    """

    PARAMETERS = frozenset({"spreading_factor", "tx_power_dbm", "coding_rate"})

    def __init__(self, twin: Twin, values: Mapping[str, Sequence[Value]], goal: float) -> None:
        assert twin.network.measured is not None
        self._twin, self._goal, self._is_known = twin, goal, twin.network.measured.is_known
        today = twin.settings
        values = {name: np.unique(today[name]).tolist() for name in today} | dict(values)
        self._lowest_coding_rate = min(values["coding_rate"])
        # An ADR device keeps its unknown power, so today's powers are options too.
        powers_dbm = sorted({*values["tx_power_dbm"], *np.unique(today["tx_power_dbm"]).tolist()})
        self._options = list(product(values["spreading_factor"], powers_dbm))
        self._is_listed = [power in values["tx_power_dbm"] for _, power in self._options]
        self._chance_today = self._chance(twin, today)
        self._charge_today = frame_charge(twin.network, today)
        self._keeps_power = np.array([has_unknown_power(member) for member in twin.members])
        self._may_be_weakened = np.array([_may_be_weakened(m, goal) for m in twin.members])
        self._collisions = np.array([m.link.collision_share if m.link else 0 for m in twin.members])
        self._now = twin.at("now")
        self._chances = np.column_stack([self._chance(twin, each) for each in self._settings()])
        self._charges = np.column_stack([frame_charge(twin.network, s) for s in self._settings()])
        self._is_allowed = np.column_stack([self._allows(*x) for x in enumerate(self._settings())])

    def _settings(self) -> Iterator[Settings]:
        for factor, power_dbm in self._options:
            yield {**self._twin.settings, "spreading_factor": factor, "tx_power_dbm": power_dbm}

    @staticmethod
    def _chance(twin: Twin, settings: Settings) -> Floats:
        return measured_chances(twin.network, settings, Explanation()).total

    def _allows(self, column: int, settings: Settings) -> Bools:
        today = self._twin.settings
        keeps_power = np.equal(settings["tx_power_dbm"], today["tx_power_dbm"])
        is_possible = keeps_power | (self._is_listed[column] & ~self._keeps_power)
        faster = np.subtract(today["spreading_factor"], settings["spreading_factor"])
        weaker_db = threshold_db(settings["spreading_factor"], settings["tx_power_dbm"])
        weaker_db = weaker_db - threshold_db(today["spreading_factor"], today["tx_power_dbm"])
        is_one_step = (faster <= 1) & (weaker_db <= LARGEST_STEP_DB + _TINY_DB)

        is_cheaper = self._charges[:, column] < self._charge_today
        delivers_more = self._chances[:, column] >= self._chance_today + _LEAST_GAIN
        is_allowed = self._is_known & is_possible & is_one_step & (is_cheaper | delivers_more)
        # A faster rate needs proof even where more power makes up for it: the power may not come.
        needs_proof = (weaker_db > _TINY_DB) | (faster > 0)
        is_allowed &= ~needs_proof | self._may_be_weakened
        if len(rows := np.flatnonzero(is_allowed & needs_proof)):
            is_allowed[rows] = self._surely_meets_goal(settings, rows)
        return is_allowed

    def _surely_meets_goal(self, settings: Settings, rows: Ints) -> Bools:
        """At the low end of the long run's interval, and as things stand now."""
        network, part = self._twin.network, settings_of(settings, rows)
        possible = possibilities(subnetwork(network, rows), part, changes_power=False)
        low = np.minimum(
            np.quantile(possible.long_run, ENDS[0], axis=0), self._chance(self._now, settings)[rows]
        )
        shorter = uplink_airtime_s(network, settings) / uplink_airtime_s(
            network, self._twin.settings
        )
        spared_today, spared = 1 - self._collisions[rows], 1 - (shorter * self._collisions)[rows]
        # Where collisions keep a device from its goal, shorter frames are the way toward it.
        enough = np.minimum(self._goal, self._chance_today[rows] * spared_today)
        return (low >= self._goal) & (low * spared >= enough)

    def limit(self, settings: Settings) -> Settings:
        """The settings, but with today's rate and power for a device that may not have these."""
        today = self._twin.settings
        is_allowed = ~self._is_known
        for column, (factor, power_dbm) in enumerate(self._options):
            is_wanted = (settings["spreading_factor"] == factor) & (
                settings["tx_power_dbm"] == power_dbm
            )
            is_allowed = is_allowed | (is_wanted & self._is_allowed[:, column])
        names = ("spreading_factor", "tx_power_dbm")
        return {**settings, **{n: np.where(is_allowed, settings[n], today[n]) for n in names}}

    def from_frugal_to_safe(self) -> Iterator[Settings]:
        """Today's settings, and then each device's best choice at each price for a lost frame."""
        today = self._twin.settings
        charges = np.column_stack([self._charge_today, self._charges])
        costs = charges / charges.min()
        costs[:, 1:][~self._is_allowed] = np.inf
        risks = -np.log(np.column_stack([self._chance_today, self._chances]) + 1e-9)
        factors, powers_dbm = np.array([(0, 0), *self._options]).T
        yield today
        for choice in np.unique(
            [(costs + price * risks).argmin(axis=1) for price in PRICES], axis=0
        ):
            yield {
                **today,
                "spreading_factor": np.where(choice, factors[choice], today["spreading_factor"]),
                "tx_power_dbm": np.where(choice, powers_dbm[choice], today["tx_power_dbm"]),
                "coding_rate": self._lowest_coding_rate,
            }
