"""One device's trial of a change. Each is judged, because a wave's mean can hide its loss."""

import math
import random
from collections.abc import Mapping
from typing import Literal

from twinloop_services.controller.checks import SIGMAS
from twinloop_services.controller.records import ControlState, Step
from twinloop_services.controller.view import FleetView
from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.limits import MAX_FOLLOWED_VERSION
from twinloop_streams.twin.twin import Twin

Verdict = Literal["working", "failing", "unheard"]

_LEAST_REPORTS = 2  # the first may tell of the time before the wave
_LEAST_SHARE = 0.5  # of the delivery that is expected of it


def make_steps(twin: Twin, targets: Mapping[str, Config], seed: int) -> list[Step]:
    """In random order, so that the canary is a fair sample. Simulated devices come last."""
    members, steps = {member.name: member for member in twin.members}, []
    for device, target in targets.items():
        reported = members[device].summary.profile.config
        previous = {name: reported[name] for name in target if name in reported}
        steps.append(Step(device, target, previous, is_simulated=members[device].is_simulated))
    random.Random(seed).shuffle(steps)
    return sorted(steps, key=lambda step: step.is_simulated)


def can_outbid(state: ControlState, version: int) -> bool:
    """Erased flash reads as the largest version. To follow it would leave none for the others."""
    return version <= max(MAX_FOLLOWED_VERSION, state.version)


def left_alone(view: FleetView, state: ControlState) -> set[str]:
    """The devices that no rollout may touch now.

    A command to one that is still on an old trial would make that trial's values permanent.
    """
    state.on_trial = {
        name: ends for name, ends in state.on_trial.items() if view.device(name).last_seen <= ends
    }
    members = view.twin.members
    stuck = {m.name for m in members if not can_outbid(state, m.summary.profile.config_version)}
    return view.silent | stuck | state.on_trial.keys()


def is_on_trial(step: Step, device: DeviceState, version: int) -> bool:
    """After a restart, or once its time is up, a device is back on its old values."""
    config = device.profile.config
    return device.profile.config_version == version and all(
        config.get(name, value) == value for name, value in step.in_force.items()
    )


def judge(step: Step, device: DeviceState, version: int, predicted_pct: float | None) -> Verdict:
    """How it has done since the present wave came into force."""
    now, then = device.totals, step.watched_from
    if then is None or now.reports - then.reports < _LEAST_REPORTS:
        return "unheard"
    if not is_on_trial(step, device, version):
        return "failing"
    sent, delivered = now.sent - then.sent, now.delivered - then.delivered
    if not device.evidence.packets_with_known_fate or not sent:
        return "working"
    least = _LEAST_SHARE * min(step.usual_delivery_pct or 0.0, predicted_pct or 100.0) / 100
    if delivered < sent * least - SIGMAS * math.sqrt(sent * least * (1 - least)):
        return "failing"
    return "working" if delivered else "unheard"
