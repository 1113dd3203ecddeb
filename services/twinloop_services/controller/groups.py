"""A change that was found on a large fleet's sample, as a rule for all of its devices.

Devices with the same settings today form a group. Within one, each device does as the sampled
device whose link is the next weaker, so that none is weakened on the word of a stronger link.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from twinloop_services.controller.candidates import Candidates, settings_with
from twinloop_services.controller.checks import SIGMAS
from twinloop_services.controller.planner import NOTHING_BETTER, Plan, forecast
from twinloop_services.controller.trials import make_steps
from twinloop_sim.arrays import Floats
from twinloop_sim.kpis import format_kpis
from twinloop_sim.radio.parameters import Config
from twinloop_streams.fleet_stage.sampling import spread_evenly
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.twin import Twin

_TOLERATED_LOSS = 0.1  # a device that delivers this much less than its model is not weakened
_ROUNDING_DB = 1e-6


def _group_of(member: Member) -> object:
    profile = member.summary.profile
    return profile.adr, *sorted(profile.config.items())


def _ratios(twin: Twin, part: str, whole: str) -> Floats:
    """Of each member's evidence at its present settings. NaN where it has none."""
    evidences = [member.summary.evidence for member in twin.members]
    wholes = np.array([getattr(each, whole) or np.nan for each in evidences])
    return np.array([getattr(each, part) for each in evidences]) / wholes


def _levels_dbm(twin: Twin) -> Floats:
    """Each member's mean level. One without a level counts as the weakest."""
    rssi_dbm = _ratios(twin, "rssi_sum_dbm", "rssi_samples")
    snr_db = _ratios(twin, "snr_sum_db", "snr_samples")
    noise_dbm = twin.scenario.hardware.noise_dbm
    uses_snr = twin.scenario.radio.trusts_snr(rssi_dbm, snr_db, noise_dbm)
    return np.nan_to_num(np.where(uses_snr, noise_dbm + snr_db, rssi_dbm), nan=-np.inf)


def _rows_by_group(twin: Twin, left_out: Collection[str] = ()) -> dict[object, list[int]]:
    rows = defaultdict(list)
    for row, member in enumerate(twin.members):
        if member.name not in left_out:
            rows[_group_of(member)].append(row)
    return rows


def _targets(
    sampled: Twin, targets: Mapping[str, Config], whole: Candidates, held: Collection[str]
) -> dict[str, Config]:
    """The targets of every device, from those of the sample.

    :param held: the devices that kept their settings for reasons of their own, and are no model
    """
    network, twin = sampled.network, whole.twin
    margins_db = network.margins_db(settings_with(sampled, targets))
    is_weakened = margins_db < network.margins_db(sampled.settings) - _ROUNDING_DB
    model_levels, levels = _levels_dbm(sampled), _levels_dbm(twin)
    model_shares, shares = (
        _ratios(each, "delivered", "packets_with_known_fate") for each in (sampled, twin)
    )
    models_by_group = _rows_by_group(sampled, held)
    packets = np.array([m.summary.evidence.packets_with_known_fate for m in twin.members])
    tolerated = _TOLERATED_LOSS + SIGMAS * np.sqrt(
        shares * (1 - shares).clip(0) / np.maximum(packets, 1)
    )
    wanted = {}
    for group, rows in _rows_by_group(twin).items():
        if group not in models_by_group:
            continue
        models = np.array(sorted(models_by_group[group], key=model_levels.item))
        places = model_levels[models].searchsorted(levels[rows], side="right") - 1
        chosen = models[places.clip(0)]
        is_as_good = (places >= 0) & np.isfinite(levels[rows])
        is_as_good &= ~(shares[rows] < model_shares[chosen] - tolerated[rows])
        may_follow = is_as_good | ~is_weakened[chosen]
        for row, model in zip(
            np.array(rows)[may_follow].tolist(), chosen[may_follow].tolist(), strict=True
        ):
            if target := targets.get(sampled.members[model].name):
                wanted[twin.members[row].name] = target
    return whole.targets(whole.realised(settings_with(twin, wanted)))


def _as_the_others(sampled: Twin, whole: Twin, targets: Mapping[str, Config]) -> dict[str, Config]:
    """For each sampled device, the target of the unsampled one that ranks alike by level.

    The sample's own targets were fitted to it, so a forecast on those would flatter the change.
    Matching by rank keeps each target's share of the fleet. Matching by the nearest level would
    not, since levels are coarse and many devices would follow the same one.
    """
    names = [member.name for member in sampled.members]
    own_levels, levels = _levels_dbm(sampled), _levels_dbm(whole)
    others_by_group = _rows_by_group(whole, set(names))
    found = {name: targets.get(name, {}) for name in names}
    for group, rows in _rows_by_group(sampled).items():
        if others := sorted(others_by_group.get(group, ()), key=levels.item):
            places = spread_evenly(len(others), len(rows)).tolist()
            for row, place in zip(sorted(rows, key=own_levels.item), places, strict=True):
                found[names[row]] = targets.get(whole.members[others[place]].name, {})
    return found


def for_whole_fleet(plan: Plan, sampled: Twin, whole: Candidates, held: Collection[str]) -> Plan:
    """A plan that was made for the sample, with a target for every device and a new forecast."""
    targets = _targets(sampled, plan.targets, whole, held)
    if not targets:
        return replace(
            plan, code=NOTHING_BETTER, finding="no device may take the change", targets={}
        )
    predicted = forecast(
        sampled, settings_with(sampled, _as_the_others(sampled, whole.twin, targets))
    )
    return replace(
        plan,
        finding=plan.finding.replace(
            format_kpis(plan.before, plan.predicted), format_kpis(plan.before, predicted)
        ),
        predicted=predicted,
        targets=targets,
        steps=make_steps(whole.twin, targets, seed=sampled.calibration.version),
    )
