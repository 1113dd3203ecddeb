"""Runs a recording through both stages, and asks the controller for its advice."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from statistics import median_high
from typing import Any

import msgspec
import numpy as np

from twinloop_services.controller.candidates import settings_with
from twinloop_services.controller.definitions import define_fleet
from twinloop_services.controller.records import JOBS, ROLLOUTS, Control
from twinloop_services.controller.requests import submit
from twinloop_services.controller.worker import ControllerWorker
from twinloop_services.replay.recordings import Recording
from twinloop_sim.kpis import Intervals, Kpis, format_kpis
from twinloop_sim.radio.parameters import Config, format_config
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.base import Progress
from twinloop_streams.clock import ManualClock
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS, MEMBERS, TELEMETRY
from twinloop_streams.log.protocol import Log
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.runtime.workers import DeviceWorker, FleetWorker, drain
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.causes import Causes, NamedOutage, causes_of, fleet_causes, name_outages
from twinloop_streams.twin.measured_links import has_unknown_power
from twinloop_streams.twin.notices import Notice, fleet_notices
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.what_if import what_if

_BATCH = 500
_PACKETS_EACH = 2_000


@dataclass(frozen=True)
class DeviceCount:
    id: str
    fleet: str
    received: int  # distinct
    missed: int
    restarts: int
    duplicates: int
    sent: int
    delivered: int
    delivery_pct: float | None
    causes: Causes | None  # of its losses, where single frames were recorded


@dataclass(frozen=True)
class Recommendation:
    device: str
    fleet: str
    config: Config
    changes: Config
    reason: str


@dataclass(frozen=True)
class WhatIf:
    config: Config
    kpis: Kpis
    intervals: Intervals
    caution: str | None


@dataclass(frozen=True)
class FleetVerdict:
    decision: str
    code: str
    fidelity: dict[str, Any]
    causes: Causes | None
    outages: list[NamedOutage]


@dataclass(frozen=True)
class Replayed:
    devices: list[DeviceCount]
    fidelity: dict[str, Any]  # of the fleet with most devices
    recommendations: list[Recommendation]
    fleets: dict[str, FleetVerdict]
    ignored: int
    rejected: int
    problems: list[str]
    what_ifs: list[WhatIf]  # for the fleet with most devices
    warnings: list[Notice]


@dataclass(frozen=True)
class _Advice:
    code: str
    finding: str
    figures: str
    targets: dict[str, Config]


def _ask_controller(log: Log, fleet: str) -> _Advice:
    """It is asked at the moment when the recording ends."""
    now = median_high(state.last_seen for state in DEVICE_STATE.values(log, f"{fleet}/"))
    with closing(ControllerWorker(log, ManualClock(now), is_watching=False)) as controller:
        request = submit(log, fleet, "optimize")
        controller.settle()
    job = JOBS.get(log, f"{fleet}/{request.id}")
    steps = [step for rollout in ROLLOUTS.values(log, f"{fleet}/") for step in rollout.steps]
    targets = {step.device: step.target for step in steps}
    if job and job.decision:
        return _Advice(job.decision.code, job.decision.finding, job.decision.figures, targets)
    return _Advice("refused", (job and job.reason) or "the controller did not answer", "", targets)


def _recommend(twin: Twin, advice: _Advice) -> Iterator[Recommendation]:
    targets = advice.targets
    fleet, stages = twin.calibration.fleet, [twin.settings, settings_with(twin, targets)]
    is_known = not twin.calibration.fault and "delivery_pct" in twin.calibration.fidelity
    if is_known:
        sampler = Sampler.of_size(twin.network, 0, min(_PACKETS_EACH * len(twin.members), 200_000))
        rates = [sampler.rates(settings) for settings in stages]
        margins = [twin.network.margins_db(settings) for settings in stages]
    for row, (member, today) in enumerate(zip(twin.members, twin.configs, strict=True)):
        changes, parts = targets.get(member.name, {}), []
        if is_known and member.has_known_margin:
            shown = range(2 if changes else 1)
            alone = np.arange(len(twin.members)) == row
            margin = " to ".join(f"{margins[stage][row]:.1f}" for stage in shown)
            kpis = format_kpis(*(rates[stage].kpis_of(alone * 1.0) for stage in shown))
            has_outages = member.link and member.link.typical and member.link.typical.in_outages
            parts.append(
                f"link margin {margin} dB; {'outside outages, ' * bool(has_outages)}{kpis}"
            )
        if losses := str(causes_of(member.link) or ""):
            parts.append(f"it loses frames to: {losses}")
        if not targets:
            parts.append(advice.finding)
        if has_unknown_power(member):
            parts.append("its power is set by ADR, and is not known")
        elif "tx_power_dbm" not in member.summary.profile.config:
            parts.append(f"its power is not reported, and is taken as {today['tx_power_dbm']} dBm")
        verb = f"set {format_config(changes)}" if changes else "keep its settings"
        yield Recommendation(
            member.name, fleet, today | changes, changes, f"{verb}: {'; '.join(parts)}"
        )


def _counts(log: Log, packet_logs: set[str]) -> Iterator[DeviceCount]:
    for state in DEVICE_STATE.values(log):
        totals = state.totals
        received, missed = totals.reports, totals.missed
        if state.fleet in packet_logs:
            received, missed = totals.delivered, totals.sent - totals.delivered
        delivery_pct = min(100 * totals.delivered / totals.sent, 100) if totals.sent else None
        counts = totals.restarts, totals.duplicates, totals.sent, totals.delivered
        member = MEMBERS.get(log, f"{state.fleet}/{state.device}")
        causes = causes_of(member.link) if member else None
        yield DeviceCount(
            state.device, state.fleet, received, missed, *counts, delivery_pct, causes
        )


def _learn(log: Log, recording: Recording, progress: Progress | None) -> None:
    messages, stages = recording.messages, (DeviceWorker(log), FleetWorker(log))
    for first in range(0, len(messages), _BATCH):
        batch = messages[first : first + _BATCH]
        log.append([TELEMETRY.record(f"{m.fleet}/{m.device}", m) for m in batch])
        drain(*stages)
        if progress:
            progress(first + len(batch), len(messages))


def _twins(log: Log) -> list[Twin]:
    """Of the fleets that have devices, the largest first."""

    def size(definition: FleetDefinition) -> int:
        return log.count(DEVICE_STATE, f"{definition.name}/")

    definitions = sorted(filter(size, FLEETS.values(log)), key=size, reverse=True)
    return [load_twin(log, definition) for definition in definitions]


def _answer(twin: Twin, config: Mapping[str, Any]) -> WhatIf:
    estimate = what_if(twin, config, {})
    caution = estimate.resolution.caution if estimate.resolution else None
    return WhatIf(dict(config), estimate.kpis, estimate.intervals, caution)


def _warnings(recording: Recording, twins: list[Twin], has_what_ifs: bool) -> Iterator[Notice]:
    if recording.rejected:
        message = f"{recording.rejected:,} lines could not be used; first, {recording.problems[0]}"
        yield Notice("lines_rejected", message)
    largest = twins[0].calibration
    if has_what_ifs and len(twins) > 1:
        message = f"of {len(twins)} fleets, the what-ifs are for the largest, {largest.fleet}"
        yield Notice("several_fleets", message)
    if has_what_ifs and (largest.fault or not largest.version):
        why = largest.fault or "the recording is too short to fill a window"
        yield Notice("not_learned", f"the what-ifs rest on the scenario alone: {why}")
    for twin in twins:
        yield from fleet_notices(twin)


def replay(
    recording: Recording,
    scenario: Scenario | None = None,
    progress: Progress | None = None,
    *,
    what_ifs: Sequence[Mapping[str, Any]] = (),
) -> Replayed:
    """Learn from a recording as a live twin would, and say what the twin then knows.

    :param scenario: the site; by default it is worked out from the recording
    :param what_ifs: settings to predict the long run for, each laid over every device's own
    """
    with closing(SqliteLog()) as log:
        for fleet in {message.fleet for message in recording.messages}:
            define_fleet(log, fleet, scenario, Control(surrogate="sklearn"))
        _learn(log, recording, progress)
        twins = _twins(log)
        answers = [_answer(twins[0], config) for config in what_ifs]

        verdicts, recommendations = {}, list[Recommendation]()
        for twin in twins:
            calibration = twin.calibration
            advice = _ask_controller(log, calibration.fleet)
            verdicts[calibration.fleet] = FleetVerdict(
                decision=advice.finding + f" ({advice.figures})" * bool(advice.figures),
                code=advice.code,
                fidelity=msgspec.to_builtins(calibration.fidelity),
                causes=fleet_causes(twin.members),
                outages=name_outages(calibration.outages),
            )
            if twin.members:
                recommendations += _recommend(twin, advice)
        return Replayed(
            devices=list(_counts(log, recording.packet_logs)),
            fidelity=next(iter(verdicts.values())).fidelity,
            recommendations=recommendations,
            fleets=verdicts,
            ignored=recording.ignored,
            rejected=recording.rejected,
            problems=recording.problems,
            what_ifs=answers,
            warnings=list(_warnings(recording, twins, bool(what_ifs))),
        )
