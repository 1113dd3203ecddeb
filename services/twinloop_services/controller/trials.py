"""One device's trial of a change. Each is judged, because a wave's mean can hide its loss."""

import math
import random
from collections.abc import Mapping
from typing import Literal

from twinloop_services.controller.checks import SIGMAS
from twinloop_services.controller.records import ControlState, Step
from twinloop_services.controller.subtrees import heights
from twinloop_services.controller.view import FleetView
from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.limits import MAX_FOLLOWED_VERSION
from twinloop_streams.twin.twin import Twin

Verdict = Literal["working", "failing", "unheard"]

# The reports that a device must send to be judged. The first may tell of the time before the wave.
_LEAST_REPORTS = 2
# The share of its expected delivery below which a device is failing. It is low because one device
# gives few packets; smaller harm is left to the check of the whole wave.
_LEAST_DELIVERY_SHARE = 0.5


def make_steps(twin: Twin, targets: Mapping[str, Config], seed: int) -> list[Step]:
    """Make a step for each device that is to change.

    Their order is random, so that the canary is a fair sample, but a relay comes after all the
    devices below it. Those that report nonsense come after their peers, and simulated ones last.
    """
    members = {member.name: member for member in twin.members}
    steps = []
    for device, target in targets.items():
        reported = members[device].summary.profile.config
        previous = {name: reported[name] for name in target if name in reported}
        steps.append(Step(device, target, previous, is_simulated=members[device].is_simulated))
    random.Random(seed).shuffle(steps)
    height_of = heights(twin)

    def turn(step: Step) -> tuple[bool, int, bool]:
        return step.is_simulated, height_of.get(step.device, 0), bool(members[step.device].nonsense)

    return sorted(steps, key=turn)


def can_outbid(state: ControlState, version: int) -> bool:
    """Whether we can send a device a command with a higher version than the one that it holds.

    Erased flash reads as the largest version. To follow it would leave none for the others.

    >>> can_outbid(ControlState(), 7), can_outbid(ControlState(), 2**32 - 1)
    (True, False)
    """
    return version <= max(MAX_FOLLOWED_VERSION, state.version)


def left_alone(view: FleetView, state: ControlState) -> set[str]:
    """The devices that no rollout may touch now. Trials that have ended are dropped from ``state``.

    These are the silent and the protected, those that cannot be steered or outbid, and those still
    on an old trial, whose values a new command would make permanent.
    """
    state.on_trial = {
        name: ends for name, ends in state.on_trial.items() if view.device(name).last_seen <= ends
    }
    stuck = {
        member.name
        for member in view.twin.members
        if not can_outbid(state, member.summary.profile.config_version)
    }
    unsteerable = {
        name
        for name, code in view.obstacles.items()
        if code == "rate_not_modelled" or not view.can_only_be_advised
    }
    protected = {member.name for member in view.twin.members if view.control.protects(member.name)}
    return view.silent | stuck | protected | unsteerable | state.on_trial.keys()


def is_on_trial(step: Step, device: DeviceState, version: int) -> bool:
    """Whether a device still runs the values that it took from the command with this version.

    After a restart, or once its time is up, it is back on its old values.
    """
    if device.profile.config_version != version:
        return False
    config = device.profile.config
    return all(config.get(name, value) == value for name, value in step.in_force.items())


def judge(
    step: Step,
    device: DeviceState,
    version: int,
    predicted_pct: float | None,
    *,
    trusts_counters: bool = True,
) -> Verdict:
    """Judge how a device has done since the present wave came into force.

    :param version: that of the trial's command
    :param predicted_pct: the delivery that the twin predicted for the changed devices
    """
    now = device.totals
    then = step.watched_from
    if then is None or now.reports - then.reports < _LEAST_REPORTS:
        return "unheard"
    if not is_on_trial(step, device, version):
        return "failing"
    sent = now.sent - then.sent
    delivered = now.delivered - then.delivered
    if not (trusts_counters and device.evidence.packets_with_known_fate and sent):
        return "working"
    expected_pct = min(step.usual_delivery_pct or 0.0, predicted_pct or 100.0)
    least_share = _LEAST_DELIVERY_SHARE * expected_pct / 100
    binomial_deviation = math.sqrt(sent * least_share * (1 - least_share))
    if delivered < sent * least_share - SIGMAS * binomial_deviation:
        return "failing"
    return "working" if delivered else "unheard"
