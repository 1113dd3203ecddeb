"""Whether a wave of a rollout has passed or failed, on the evidence since it came into force."""

from collections import defaultdict
from dataclasses import dataclass

from twinloop_services.controller.checks import find_harm
from twinloop_services.controller.records import IN_FORCE, Rollout, Step
from twinloop_services.controller.subtrees import judge_subtrees
from twinloop_services.controller.trials import Verdict, judge
from twinloop_services.controller.view import FleetView
from twinloop_services.controller.worth import judge_worth
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.twin.calibration import observed_kpis

# The share of a wave's devices that may fail or not answer. With less, a few devices with troubles
# of their own would stop every rollout; with more, a change that hurts many would pass.
MOST_LOST_SHARE = 0.2

# The evidence that a wave needs to pass. More would show smaller harm, but slow each rollout.
_LEAST_WINDOWS = 2
_LEAST_PACKETS = 200
# After this many windows, a wave is judged without waiting for more packets or unheard devices.
_MOST_WINDOWS = 6
# Of the forecast. No gain excuses more, since nobody may be able to change the batteries.
_MOST_POWER_RATIO = 2.0


@dataclass(frozen=True)
class Passed:
    """The wave did no harm. Its ``unproven`` devices failed, or were not heard from."""

    unproven: list[Step]


@dataclass(frozen=True)
class Failed:
    """The wave must be rolled back."""

    code: str
    why: str


def wave_name(rollout: Rollout) -> str:
    """The present wave, as messages call it."""
    return "the canary" if rollout.wave == 0 else f"wave {rollout.wave + 1}"


def judge_wave(rollout: Rollout, steps: list[Step], view: FleetView) -> Passed | Failed | None:
    """Judge the present wave by group, then device by device. None means that it is too early.

    The KPIs that were observed are stored in the wave.

    :param steps: those of the wave's devices
    """
    evidence, windows = _gather_evidence(rollout, view)
    if failure := _check_groups(rollout, evidence, ["delivery_pct"]):
        return failure
    harm, unheard = judge_subtrees(rollout, steps, view)
    if harm or (unheard and windows >= _MOST_WINDOWS):
        return Failed("subtree_harmed", f"in {wave_name(rollout)}, {harm or unheard}")
    has_enough = evidence["changed"].sent >= _LEAST_PACKETS or windows >= _MOST_WINDOWS
    if windows < _LEAST_WINDOWS or not has_enough or unheard:
        return None
    if failure := _check_worth(rollout, evidence, view):
        return failure

    verdicts = _judge_devices(rollout, steps, view)
    failing = verdicts["failing"]
    if len(failing) > MOST_LOST_SHARE * len(steps):
        return Failed(
            "devices_failing",
            f"{len(failing)} of {len(steps)} devices of {wave_name(rollout)} "
            "restarted, went back, or lost half their delivery",
        )
    is_worth_waiting = verdicts["unheard"] and windows < _MOST_WINDOWS
    if is_worth_waiting or len(verdicts["working"]) < (1 - MOST_LOST_SHARE) * len(steps):
        return None
    return Passed(unproven=failing + verdicts["unheard"])


def _gather_evidence(rollout: Rollout, view: FleetView) -> tuple[dict[str, Evidence], int]:
    """Each group's evidence since the wave settled, and how many windows have changed devices."""
    evidence = {"changed": Evidence(), "other": Evidence()}
    windows = 0
    for window in view.windows_after(rollout.settled_at or 0):
        if window.time <= rollout.settled_time:
            continue
        for cohort in window.cohorts:
            if cohort.config_version == rollout.version:
                evidence["changed"] += cohort.evidence
                windows += 1
            else:
                evidence["other"] += cohort.evidence
    return evidence, windows


def _check_groups(
    rollout: Rollout, evidence: dict[str, Evidence], kpis: list[str]
) -> Failed | None:
    wave = rollout.waves[rollout.wave]
    for group, expectation in wave.expected.items():
        wave.observed[group] = observed_kpis(evidence[group])
        if harm := find_harm(evidence[group], expectation, rollout.dispersion, kpis):
            why = f"in {wave_name(rollout)}, on the {group} devices, {harm}"
            return Failed(f"harm_to_{group}", why)
    return None


def _check_worth(rollout: Rollout, evidence: dict[str, Evidence], view: FleetView) -> Failed | None:
    """More latency or power than was forecast is accepted, if the change is clearly worth it."""
    costs = ["latency_ms", "power_mw"]
    expectation = rollout.waves[rollout.wave].expected.get("changed")
    if expectation is None:
        return _check_groups(rollout, evidence, costs)
    worth = judge_worth(
        view.twin.scenario, rollout.before, expectation, evidence["changed"], rollout.dispersion
    )
    if worth.broken_promise and not (rollout.is_probe or rollout.is_catch_up):
        return Failed("not_worth_it", f"in {wave_name(rollout)}, {worth.broken_promise}")
    seen_mw = observed_kpis(evidence["changed"])["power_mw"] or 0.0
    is_draining = seen_mw > _MOST_POWER_RATIO * (expectation.predicted["power_mw"] or seen_mw)
    if worth.is_clearly_better and not is_draining:
        return None
    return _check_groups(rollout, evidence, costs)


def _judge_devices(
    rollout: Rollout, steps: list[Step], view: FleetView
) -> dict[Verdict, list[Step]]:
    expectation = rollout.waves[rollout.wave].expected.get("changed")
    predicted_pct = expectation.predicted["delivery_pct"] if expectation else None
    liars = {member.name for member in view.twin.members if member.nonsense}
    verdicts = defaultdict(list)
    for step in steps:
        if step.state in IN_FORCE:
            device, is_sane = view.device(step.device), step.device not in liars
            verdict = judge(step, device, rollout.version, predicted_pct, trusts_counters=is_sane)
            verdicts[verdict].append(step)
    return verdicts
