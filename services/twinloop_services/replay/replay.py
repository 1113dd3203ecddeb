"""Runs a recording through both stages, and asks the controller for its advice."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import msgspec

from twinloop_services.controller.candidates import goals_of
from twinloop_services.controller.definitions import define_fleet
from twinloop_services.controller.records import Control
from twinloop_services.replay.advice import (
    Advice,
    Recommendation,
    ask_controller,
    recommend,
    recommend_outside_sample,
)
from twinloop_services.replay.forecast import Forecast, forecast_advice
from twinloop_services.replay.learning import learn_from
from twinloop_services.replay.recordings import Recording
from twinloop_sim.kpis import Intervals, Kpis, format_kpis
from twinloop_sim.radio.parameters import Config, format_config
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.base import Progress
from twinloop_sim.tabular import Tabular
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS, MEMBERS
from twinloop_streams.log.protocol import Log
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.causes import Causes, NamedOutage, causes_of, fleet_causes, name_outages
from twinloop_streams.twin.notices import Notice, fleet_notices
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.what_if import what_if


@dataclass(frozen=True)
class DeviceCount:
    """What the recording holds of one device."""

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
class WhatIf:
    """The long-run prediction for some settings that the user asked about."""

    config: Config
    kpis: Kpis
    intervals: Intervals
    caution: str | None


@dataclass(frozen=True)
class FleetVerdict:
    """The controller's decision for one fleet, and what the twin learned of it."""

    decision: str
    code: str
    fidelity: dict[str, Any]
    causes: Causes | None
    outages: list[NamedOutage]
    finding: str  # the decision, without the figures that go with one to hold
    goals: list[str]
    forecast: Forecast | None  # None if the twin has not learned enough to predict


@dataclass(frozen=True)
class Replayed(Tabular):
    """The result of a replay."""

    devices: list[DeviceCount]
    fidelity: dict[str, Any]  # of the fleet with most devices
    recommendations: list[Recommendation]
    fleets: dict[str, FleetVerdict]
    ignored: int
    rejected: int
    problems: list[str]
    what_ifs: list[WhatIf]  # for the fleet with most devices
    warnings: list[Notice]

    def rows(self) -> list[dict[str, Any]]:
        """Each device's counts."""
        keys = "id", "fleet", "received", "missed", "restarts", "duplicates", "delivery_pct"
        return [{key: getattr(device, key) for key in keys} for device in self.devices]

    def notes(self) -> list[str]:
        advice = [f"Advice for {name}: {fleet.decision}" for name, fleet in self.fleets.items()]
        answers = [
            f"If {format_config(w.config) or 'nothing changes'}: {format_kpis(w.kpis)}"
            for w in self.what_ifs
        ]
        return [*advice, *answers, *(f"Warning: {each.message}." for each in self.warnings[:10])]


def _counts(log: Log, packet_logs: set[str]) -> Iterator[DeviceCount]:
    """Each device's counts: of packets if its fleet is in ``packet_logs``, else of reports."""
    for state in DEVICE_STATE.values(log):
        totals = state.totals
        is_known = totals.sent > 0 and "delivered" not in (state.profile.lacks or ())
        if state.fleet in packet_logs:
            received = totals.delivered
            missed = totals.sent - totals.delivered if is_known else 0
        else:
            received = totals.reports
            missed = totals.missed
        member = MEMBERS.get(log, f"{state.fleet}/{state.device}")
        yield DeviceCount(
            id=state.device,
            fleet=state.fleet,
            received=received,
            missed=missed,
            restarts=totals.restarts,
            duplicates=totals.duplicates,
            sent=totals.sent,
            delivered=totals.delivered,
            delivery_pct=min(100 * totals.delivered / totals.sent, 100) if is_known else None,
            causes=causes_of(member.link) if member else None,
        )


def _twins(log: Log) -> list[Twin]:
    """The twins of the fleets that have devices, the largest first."""

    def size(definition: FleetDefinition) -> int:
        return log.count(DEVICE_STATE, f"{definition.name}/")

    definitions = sorted(filter(size, FLEETS.values(log)), key=size, reverse=True)
    return [load_twin(log, definition) for definition in definitions]


def _answer(twin: Twin, config: Mapping[str, Any]) -> WhatIf:
    estimate = what_if(twin, config, {})
    caution = estimate.resolution.caution if estimate.resolution else None
    return WhatIf(dict(config), estimate.kpis, estimate.intervals, caution)


def _verdict(twin: Twin, advice: Advice) -> FleetVerdict:
    return FleetVerdict(
        decision=advice.reason,
        code=advice.code,
        fidelity=msgspec.to_builtins(twin.calibration.fidelity),
        causes=fleet_causes(twin.members),
        outages=name_outages(twin.calibration.outages),
        finding=advice.finding,
        goals=[str(goal) for goal in goals_of(twin.scenario)],
        forecast=forecast_advice(twin, advice.targets),
    )


def _warnings(recording: Recording, twins: list[Twin], has_what_ifs: bool) -> Iterator[Notice]:
    if recording.rejected:
        message = f"{recording.rejected:,} lines could not be used; first, {recording.problems[0]}"
        yield Notice("lines_rejected", message)
    yield from recording.notices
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
    goals: Sequence[str] = (),
) -> Replayed:
    """Learn from a recording as a live twin would, and say what the twin then knows.

    :param scenario: the site; by default it is worked out from the recording
    :param what_ifs: settings to predict the long run for, each laid over every device's own
    :param goals: what the advice should reach, such as ``delivery_pct>97``
    """
    # Only a recording that was read from files comes with the names of its fleets.
    fleets = recording.fleets or {message.fleet for message in recording.messages}
    with closing(SqliteLog()) as log:
        for fleet in fleets:
            define_fleet(log, fleet, scenario, Control(surrogate="sklearn"), goals=goals)
        learn_from(recording, log, progress)
        twins = _twins(log)
        answers = [_answer(twins[0], config) for config in what_ifs]

        verdicts: dict[str, FleetVerdict] = {}
        recommendations: list[Recommendation] = []
        for twin in twins:
            fleet = twin.calibration.fleet
            advice = ask_controller(log, fleet)
            verdicts[fleet] = _verdict(twin, advice)
            if twin.members:
                recommendations += recommend(twin, advice)
            if twin.sample:
                recommendations += recommend_outside_sample(log, twin, advice)
        largest = next(iter(verdicts.values()))
        return Replayed(
            devices=list(_counts(log, recording.packet_logs)),
            fidelity=largest.fidelity,
            recommendations=recommendations,
            fleets=verdicts,
            ignored=recording.ignored,
            rejected=recording.rejected,
            problems=recording.problems,
            what_ifs=answers,
            warnings=list(_warnings(recording, twins, bool(what_ifs))),
        )
