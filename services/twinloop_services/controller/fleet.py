"""The controller of one fleet: whether to search, to drive a rollout, or to hold."""

import zlib
from concurrent.futures import Executor

import msgspec

from twinloop_services.controller.audit import Entry
from twinloop_services.controller.journal import Journal
from twinloop_services.controller.listening import skip_versions
from twinloop_services.controller.records import Decision, Request
from twinloop_services.controller.request_handler import RequestHandler
from twinloop_services.controller.rollout_manager import RolloutManager
from twinloop_services.controller.searcher import Searcher
from twinloop_services.controller.triggers import (
    Hold,
    Trigger,
    find_distrust,
    find_silence,
    find_trigger,
)
from twinloop_services.controller.view import FleetView
from twinloop_streams.log.protocol import Log, Record
from twinloop_streams.twin.calibration import FleetDefinition

# How often an idle fleet is looked at between windows. Only silence or the end of a dwell time can
# turn up then, so this trades how soon those are noticed against the cost of loading the twin.
_IDLE_LOOK_S = 10.0


class FleetController:
    """Controls one fleet, with one search or one rollout at a time.

    Every change of state comes out of ``flush`` as records, to be stored together.

    :param searches: where searches run, so that no method here waits for one
    """

    def __init__(self, log: Log, fleet: str, searches: Executor, now: float) -> None:
        self._journal = Journal(log, fleet)
        skip_versions(self._journal.state, now)
        self._rollouts = RolloutManager(self._journal, now)
        self._searcher = Searcher(self._journal, self._rollouts, searches)
        self._requests = RequestHandler(self._journal, self._rollouts, self._searcher)
        self._audited: FleetDefinition | None = None
        self._last_look_version = -1
        self._last_look_time = 0.0

    @property
    def is_searching(self) -> bool:
        return self._searcher.current is not None

    def close(self) -> None:
        """Tell any search that nobody waits for it."""
        if search := self._searcher.current:
            search.cancelled.set()

    def flush(self) -> list[Record]:
        """Hand over the records of all that has changed since the last call."""
        return self._journal.flush()

    def take_decisions(self) -> list[Decision]:
        """Hand over the decisions since the last call."""
        decisions, self._journal.decisions = self._journal.decisions, []
        return decisions

    def audit_settings(self, view: FleetView) -> None:
        """Record how the fleet's control or scenario differs from when it was last recorded."""
        if view.definition == self._audited:
            return
        self._audited, state = view.definition, self._journal.state
        scenario = view.definition.scenario
        checksum = scenario and f"{zlib.crc32(msgspec.json.encode(scenario, order='sorted')):08x}"
        settings = view.control.model_dump(mode="json") | {"scenario": checksum}
        if changes := {k: v for k, v in settings.items() if (state.settings or {}).get(k) != v}:
            self._journal.audit(Entry(view.now, "configuration", "settings", details=changes))
        state.settings = settings

    def handle(self, request: Request, view: FleetView) -> None:
        """Carry out an operator's request, and record its job."""
        self._requests.handle(request, view)

    def tick(self, view: FleetView) -> None:
        """Follow the search or the rollout under way, or else consider starting a search."""
        if search := self._searcher.current:
            self._searcher.follow(search, view)
        elif rollout := self._rollouts.active:
            self._rollouts.advance(rollout, view)
        elif self._is_look_due(view):
            self._last_look_version = view.version
            self._last_look_time = view.now
            self._consider_search(view)

    def _is_look_due(self, view: FleetView) -> bool:
        has_new_window = view.version != self._last_look_version
        return has_new_window or view.now >= self._last_look_time + _IDLE_LOOK_S

    def _consider_search(self, view: FleetView) -> None:
        """Begin a search if something calls for one and nothing holds it back."""
        if not view.twin.members or not (view.version or view.silent):
            return
        if self._journal.state.owed and not find_silence(view) and self._rollouts.catch_up(view):
            return
        trigger = self._find_trigger(view)
        hold = self._find_hold(view, trigger)
        self._record_hold(view, hold, trigger)
        if trigger and not hold:
            self._searcher.begin(view, trigger)

    def _find_trigger(self, view: FleetView) -> Trigger | None:
        """What calls for a search. A missed goal does not while advice waits for an operator."""
        trigger = find_trigger(view, self._journal.state)
        would_repeat_advice = trigger is not None and trigger.kind in ("goal", "review")
        only_advises = view.control.mode == "advise" or view.can_only_be_advised
        if would_repeat_advice and self._rollouts.proposed and only_advises:
            return None
        return trigger

    def _find_hold(self, view: FleetView, trigger: Trigger | None) -> Hold | None:
        if hold := find_silence(view) or find_distrust(view):
            return hold
        if view.pause:
            return Hold("paused", f"{view.pause.by} has paused the fleet")
        if trigger and view.control.mode == "auto" and not view.control.is_open(view.now):
            return Hold("hours", f"{trigger.cause}, but this is outside the fleet's hours")
        if trigger and view.now < self._journal.state.dwell_until:
            reason = f"{trigger.cause}, but the dwell time since the last decision is not over"
            return Hold("dwell", reason)
        return None

    def _record_hold(self, view: FleetView, hold: Hold | None, trigger: Trigger | None) -> None:
        """Keep the present hold in the state. Only a new kind of hold counts as a decision."""
        state = self._journal.state
        if hold and hold.kind != state.hold_kind:
            trigger_kind = trigger.kind if trigger else "telemetry"
            self._journal.record_decision(view, trigger_kind, "hold", hold.kind, hold.reason)
        state.holding = hold.reason if hold else None
        state.hold_kind = hold.kind if hold else None
