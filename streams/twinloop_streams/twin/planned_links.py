"""Links to gateways that are not there yet, from the losses that were learned to those that are."""

import zlib
from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.learned import best_distance_m
from twinloop_sim.errors import LimitError
from twinloop_sim.limits import MAX_LINKS
from twinloop_sim.radio.propagation import distances_m
from twinloop_streams.twin.fleet_network import is_surveyed
from twinloop_streams.twin.twin import Twin

_EXPONENT_DEVIATION = 0.5  # of a site's from its scenario's
_USUAL_SHADOWING_DB = 6.0
# The share of a link's departure from the trend that is due to the device's own surroundings, and
# so holds toward any gateway. Measured correlations between two links lie from 0.3 to 0.7.
_OWN_SHARE = 0.5
_SAME_PLACE_M = 1.0


@dataclass(frozen=True)
class Trend:
    """The learned losses, as a line in the logarithm of the distance."""

    at_one_metre_db: float
    exponent: float
    departures_db: Floats  # of each device's best link

    @classmethod
    def of(cls, twin: Twin) -> "Trend":
        """The slope leans on the scenario's, as far as the distances are too alike to tell it."""
        network = twin.network
        decibels = 10 * np.log10(np.maximum(best_distance_m(network), 1.0))
        loss_db = network.loss_db.min(axis=1)
        apart = decibels - decibels.mean()
        weight = (_USUAL_SHADOWING_DB / _EXPONENT_DEVIATION) ** 2
        exponent = (apart @ loss_db + weight * network.path_loss.exponent) / (
            apart @ apart + weight
        )
        rest_db = loss_db - exponent * decibels
        return cls(float(rest_db.mean()), float(exponent), rest_db - rest_db.mean())

    def expected_db(self, devices_m: Floats, gateways_m: Floats) -> Floats:
        """The mean loss from each device (a row) to each place."""
        decibels = 10 * np.log10(np.maximum(distances_m(devices_m, gateways_m), 1.0))
        own_db = _OWN_SHARE * self.departures_db[:, None]
        return self.at_one_metre_db + self.exponent * decibels + own_db

    @property
    def unknown_db(self) -> float:
        """The standard deviation of a new link around that."""
        return float((1 - _OWN_SHARE**2) ** 0.5 * self.departures_db.std())


def links_to_planned(twin: Twin, gateways_m: Floats) -> tuple[Ints, Floats]:
    """The gateway and the loss of every link. A gateway that stays where it is keeps its own."""
    network, trend = twin.network, Trend.of(twin)
    if len(network) * len(gateways_m) > MAX_LINKS:
        raise LimitError(f"so many gateways make more than {MAX_LINKS:,} links")
    loss_db = trend.expected_db(network.devices_m, gateways_m)
    apart_m = distances_m(gateways_m, network.gateways_m)
    for column, place_m in enumerate(gateways_m):
        random = np.random.default_rng(zlib.crc32(place_m.tobytes()))
        loss_db[:, column] += trend.unknown_db * random.standard_normal(len(network))
        is_kept = np.isin(network.gateway_index, np.flatnonzero(apart_m[column] < _SAME_PLACE_M))
        known_db = np.where(is_kept, network.loss_db, np.inf).min(axis=1)
        loss_db[:, column] = np.where(np.isfinite(known_db), known_db, loss_db[:, column])
    return np.broadcast_to(np.arange(len(gateways_m)), loss_db.shape), loss_db


def planning_caution(twin: Twin) -> str:
    """What an answer about other gateways must be read with."""
    if not is_surveyed(twin.scenario, twin.members):
        return "the devices' places are not known, so a gateway's place means little"
    if twin.network.mesh:
        return "the links to a new gateway are guessed from their lengths"
    return (
        f"each link to a new gateway may be {Trend.of(twin).unknown_db:.0f} dB better or worse "
        "than was taken, which the intervals leave out"
    )
