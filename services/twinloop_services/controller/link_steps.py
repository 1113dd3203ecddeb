"""Which rate, power and copies may be advised for a link that was learned from its frames.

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
_OPTION = ("spreading_factor", "tx_power_dbm", "nb_trans")
# The prices are in the energy of the cheapest frame, which its receive windows multiply by this.
_WINDOWS_FACTOR = 5
_LEAST_GAIN = 0.005  # of delivery; less would not be seen in a thousand frames
_ROUNDING_DB = 1e-6  # a smaller difference between thresholds is only rounding
_LEAST_CHANCE = 1e-9  # keeps the logarithm finite for a link that delivers nothing


def _may_be_weakened(member: Member, goal: float) -> bool:
    """Whether a link is understood well enough for a weaker setting to be considered."""
    link = member.link
    causes = causes_of(link)
    if link is None or link.present is None or causes is None:
        return False
    allowed_loss_pct = (1 - goal) * (100 - causes.outage)
    misses_goal_unexplained = causes.unknown > allowed_loss_pct
    # A server's own ADR keeps moving the power, but tells us of it, so all those frames count.
    profile = member.summary.profile
    is_left_to_server = profile.obstacle == "" and not profile.config_version
    frames = link.frames // 2 if is_left_to_server else 0
    is_settled = max(link.present.frames_at_setting, frames) >= FRAMES_BEFORE_A_STEP
    return link.has_levels and is_settled and not misses_goal_unexplained


class LinkSteps:
    """Works out which options each device may be moved to.

    An option is a spreading factor, a power and a number of copies. The tables here have a row for
    each device and a column for each option.

    :param values: what may be tried, for each parameter
    :param goal: the share of its frames that a device should deliver
    """

    PARAMETERS = frozenset({"spreading_factor", "tx_power_dbm", "coding_rate", "nb_trans"})

    def __init__(self, twin: Twin, values: Mapping[str, Sequence[Value]], goal: float) -> None:
        assert twin.network.measured is not None
        self._twin = twin
        self._twin_now = twin.at("now")
        self._goal = goal
        self._is_known = twin.network.measured.is_known

        today = twin.settings
        values_today = {name: np.unique(today[name]).tolist() for name in today}
        values = values_today | dict(values)
        self._lowest_coding_rate = min(values["coding_rate"])
        # An ADR device keeps its unknown power, so today's powers are options too.
        powers_dbm = sorted({*values["tx_power_dbm"], *values_today["tx_power_dbm"]})
        self._options = list(product(values["spreading_factor"], powers_dbm, values["nb_trans"]))
        self._is_power_listed = [power in values["tx_power_dbm"] for _, power, _ in self._options]

        members = twin.members
        self._chance_today = self._delivery_chance(twin, today)
        self._charge_today = frame_charge(twin.network, today)
        self._must_keep_power = np.array([has_unknown_power(member) for member in members])
        self._may_be_weakened = np.array([_may_be_weakened(member, goal) for member in members])
        self._collision_share = np.array(
            [member.link.collision_share if member.link else 0 for member in members]
        )

        # Copies cannot be changed where they are not reported, and mean nothing if confirmed.
        is_unreported = [("nb_trans" not in member.summary.profile.config) for member in members]
        self._must_keep_copies = np.logical_or(is_unreported, today["confirmed"])

        columns = [{**today, **dict(zip(_OPTION, each, strict=True))} for each in self._options]
        self._chances = np.column_stack([self._delivery_chance(twin, each) for each in columns])
        self._charges = np.column_stack([frame_charge(twin.network, each) for each in columns])
        self._is_allowed = np.column_stack(
            [self._allows(column, settings) for column, settings in enumerate(columns)]
        )

    @staticmethod
    def _delivery_chance(twin: Twin, settings: Settings) -> Floats:
        return measured_chances(twin.network, settings, Explanation()).total

    def _allows(self, column: int, settings: Settings) -> Bools:
        """For each device, whether it may be moved to the option in this column."""
        today = self._twin.settings
        keeps_power = np.equal(settings["tx_power_dbm"], today["tx_power_dbm"])
        is_possible = keeps_power | (self._is_power_listed[column] & ~self._must_keep_power)
        fewer_copies = np.subtract(today["nb_trans"], settings["nb_trans"])
        is_possible &= (fewer_copies == 0) | ~self._must_keep_copies
        network = self._twin.network
        is_possible &= network.scenario.radio.keeps_to_law(network, today, settings)

        factors_faster = np.subtract(today["spreading_factor"], settings["spreading_factor"])
        new_threshold_db = threshold_db(settings["spreading_factor"], settings["tx_power_dbm"])
        old_threshold_db = threshold_db(today["spreading_factor"], today["tx_power_dbm"])
        weaker_db = new_threshold_db - old_threshold_db
        is_one_step = (factors_faster <= 1) & (weaker_db <= LARGEST_STEP_DB + _ROUNDING_DB)
        is_one_step &= fewer_copies <= 1

        is_cheaper = self._charges[:, column] < self._charge_today
        delivers_more = self._chances[:, column] >= self._chance_today + _LEAST_GAIN
        is_allowed = self._is_known & is_possible & is_one_step & (is_cheaper | delivers_more)

        # A faster rate needs proof even where more power makes up for it: the power may not come.
        needs_proof = (weaker_db > _ROUNDING_DB) | (factors_faster > 0)
        if (least_db := self._twin.definition.abilities.least_margin_db) is not None:
            margin_db = self._twin_now.network.margins_db(settings)
            is_allowed &= ~needs_proof | (margin_db >= least_db)
        # Fewer copies cannot strand a device, so the prediction itself is proof enough.
        holds_up = self._chances[:, column] >= np.minimum(self._goal, self._chance_today)
        is_allowed &= (fewer_copies <= 0) | holds_up
        is_allowed &= ~needs_proof | self._may_be_weakened
        rows = np.flatnonzero(is_allowed & needs_proof)
        if len(rows):
            is_allowed[rows] = self._surely_meets_goal(settings, rows)
        return is_allowed

    def _surely_meets_goal(self, settings: Settings, rows: Ints) -> Bools:
        """Whether these devices meet the goal now, and at the low end of the long-run interval."""
        network = self._twin.network
        possible = possibilities(
            subnetwork(network, rows), settings_of(settings, rows), changes_power=False
        )
        low_long_run = np.quantile(possible.long_run, ENDS[0], axis=0)
        chance_now = self._delivery_chance(self._twin_now, settings)[rows]
        low_chance = np.minimum(low_long_run, chance_now)

        airtime_today_s = uplink_airtime_s(network, self._twin.settings)
        airtime_ratio = uplink_airtime_s(network, settings) / airtime_today_s
        collision_free_today = 1 - self._collision_share[rows]
        collision_free = 1 - (airtime_ratio * self._collision_share)[rows]
        # Where collisions keep a device from its goal, shorter frames are the way toward it.
        enough = np.minimum(self._goal, self._chance_today[rows] * collision_free_today)
        return (low_chance >= self._goal) & (low_chance * collision_free >= enough)

    def limit(self, settings: Settings) -> Settings:
        """The settings, but with today's option for a device that may not have these."""
        today = self._twin.settings
        is_allowed = ~self._is_known
        wanted = np.column_stack([np.broadcast_to(settings[n], len(is_allowed)) for n in _OPTION])
        for column, option in enumerate(self._options):
            is_allowed |= (wanted == option).all(axis=1) & self._is_allowed[:, column]
        limited = {name: np.where(is_allowed, settings[name], today[name]) for name in _OPTION}
        return {**settings, **limited}

    def from_frugal_to_safe(self) -> Iterator[Settings]:
        """Today's settings, and then each device's best choice at each price for a lost frame."""
        today = self._twin.settings
        # Here column 0 stands for today's settings, and the options follow it.
        charges = np.column_stack([self._charge_today, self._charges])
        chances = np.column_stack([self._chance_today, self._chances])
        options = dict(zip(_OPTION, np.array([(0, 0, 0), *self._options]).T, strict=True))
        costs = _WINDOWS_FACTOR * charges / charges.min()
        costs[:, 1:][~self._is_allowed] = np.inf
        risks = -np.log(chances + _LEAST_CHANCE)
        choices = [(costs + price * risks).argmin(axis=1) for price in PRICES]

        yield today
        for choice in np.unique(choices, axis=0):
            chosen = {n: np.where(choice > 0, options[n][choice], today[n]) for n in _OPTION}
            yield {**today, **chosen, "coding_rate": self._lowest_coding_rate}
