"""The sample on which a large fleet is learned and simulated, so that neither grows with it."""

from collections.abc import Sequence

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.kpis import Kpis, warp
from twinloop_sim.radio.links import nearest_gateways
from twinloop_sim.scenario.layout import place_gateways_m
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.learners.offsets import TRACKED
from twinloop_streams.twin.calibration import Calibration, Member, Sample
from twinloop_streams.twin.fleet_network import natural_order, positions_m

LARGEST_WHOLE_FLEET = 4_000
SAMPLED_DEVICES = 2_000  # which leaves an error of about a third of a point in delivery
# A new sample must learn its links afresh, so the fleet may first change by this share.
_TOLERATED_CHANGE = 0.25
_GAP_GAIN = 0.2  # a memory of about 5 windows


def spread_evenly(count: int, wanted: int) -> Ints:
    """This many places among ``count``, each in the middle of an equal share.

    >>> spread_evenly(10, 2).tolist()
    [2, 7]
    """
    return ((np.arange(wanted) + 0.5) * count / wanted).astype(int)


def _whole_cells(cell: Ints) -> Ints:
    """The rows of some cells, taken evenly from the smallest to the largest."""
    cells, sizes = np.unique(cell, return_counts=True)
    wanted = max(round(SAMPLED_DEVICES / sizes.mean()), 1)
    by_size = cells[np.argsort(sizes, kind="stable")]
    return np.flatnonzero(np.isin(cell, by_size[spread_evenly(len(cells), wanted)]))


def _single_devices(members: Sequence[Member], cell: Ints) -> Ints:
    """Rows taken evenly over the settings, within those over the cells, and then over levels."""

    def stratum(row: int) -> tuple[object, ...]:
        member = members[row]
        summary = member.summary
        heard_by = member.link.main_gateway if member.link else None
        level_dbm = summary.latest.get("rssi_dbm", 0.0)
        return sorted(summary.profile.config.items()), heard_by or "", cells[row], level_dbm

    cells = cell.tolist()
    order = np.array(sorted(range(len(members)), key=stratum))
    return order[spread_evenly(len(members), SAMPLED_DEVICES)]


def _new_sample(scenario: Scenario, members: Sequence[Member]) -> Sample:
    members = sorted(members, key=lambda member: natural_order(member.name))
    places_m: Floats = positions_m(scenario, members)
    cell = nearest_gateways(places_m, place_gateways_m(scenario), 1)[:, 0]
    is_by_cells = scenario.radio.sampling == "cells"
    rows = _whole_cells(cell) if is_by_cells else _single_devices(members, cell)
    return Sample(
        places_m={
            members[row].name: tuple(places_m[row].round(2).tolist()) for row in rows.tolist()
        },
        devices=len(members),
        chosen_among=len(members),
        assumed_power_dbm=scenario.device_config()["tx_power_dbm"],
    )


def update_sample(calibration: Calibration, scenario: Scenario, members: Sequence[Member]) -> None:
    """Give a large fleet a sample, or a new one if the fleet has changed. A mesh is kept whole."""
    sample = calibration.sample
    may_be_sampled = len(members) > LARGEST_WHOLE_FLEET and scenario.radio.sampling
    if not may_be_sampled or scenario.routing or any(m.summary.profile.parent for m in members):
        calibration.sample = None
        return
    if sample:
        left = sum(member.name in sample.places_m for member in members) / len(sample.places_m)
        growth = len(members) / sample.chosen_among - 1
        if max(1 - left, abs(growth)) <= _TOLERATED_CHANGE:
            sample.devices = len(members)
            return
    calibration.sample = _new_sample(scenario, members)
    calibration.drifted_at = calibration.version  # so that it settles before it is acted on
    calibration.site.forget()


def learn_gaps(sample: Sample, of_fleet: Kpis, of_sample: Kpis) -> None:
    """Follow how the whole fleet's windows differ from those of its sample."""
    for kpi in TRACKED:
        whole, part = of_fleet[kpi], of_sample[kpi]
        if whole and part:
            gap = warp(kpi, whole) - warp(kpi, part)
            known = sample.gaps.get(kpi, gap)
            sample.gaps[kpi] = known + _GAP_GAIN * (gap - known)
