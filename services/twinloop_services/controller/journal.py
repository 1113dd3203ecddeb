"""One fleet's control state, and the records of its decisions, jobs, rollouts and commands."""

from collections import defaultdict

from msgspec import structs

from twinloop_services.controller.audit import CONTROLLER, Entry, audit_record
from twinloop_services.controller.candidates import fingerprint
from twinloop_services.controller.planner import Plan
from twinloop_services.controller.records import (
    ACTIVE,
    COMMANDS,
    CONTROL_STATE,
    DECISIONS,
    DESIRED,
    JOBS,
    ROLLOUTS,
    UNDONE,
    ControlState,
    Decision,
    DecisionAction,
    Job,
    Order,
    Rollout,
)
from twinloop_services.controller.view import FleetView
from twinloop_streams.limits import KEPT_DECISIONS, KEPT_JOBS, KEPT_ROLLOUTS
from twinloop_streams.log.protocol import Log, Record, ring_key


class Journal:
    """Loads a fleet's control state, and collects every record that the controller writes.

    Nothing reaches the log from here. The records come out of ``flush`` to be stored together, so
    that a command is never stored without the state that explains it.

    ``state`` and ``rollout``, the fleet's latest, are changed in place by those who share them.
    """

    def __init__(self, log: Log, fleet: str) -> None:
        self.fleet = fleet
        self.state = CONTROL_STATE.get(log, fleet) or ControlState()
        self.rollout = ROLLOUTS.get(log, ring_key(fleet, self.state.rollouts, KEPT_ROLLOUTS))
        self._pending: list[Record] = []
        self.decisions: list[Decision] = []  # that nobody has been told of yet
        self._last_flushed: dict[tuple[str, str], bytes | None] = {}  # by topic and key
        self._last_outline: bytes | None = None  # the rollout without its steps
        if self.state.harmful_in_words:
            self._upgrade_harmful_changes(log)
        if self.rollout and self.rollout.status in ACTIVE and self.state.settings is None:
            self._upgrade_approval(log, self.rollout)
        self._refuse_interrupted_jobs(log)

    def _upgrade_approval(self, log: Log, rollout: Rollout) -> None:
        """In format 1, only the decisions tell that a rollout waited for an operator."""
        decisions = DECISIONS.values(log, f"{self.fleet}/")
        rollout.is_approved |= any(
            d.rollout == rollout.id and d.action == "propose" for d in decisions
        )

    def _upgrade_harmful_changes(self, log: Log) -> None:
        """Turn the harmful changes of format 1 into fingerprints, through their rollouts."""
        rollouts = sorted(ROLLOUTS.values(log, f"{self.fleet}/"), key=lambda each: each.id)
        harmful = [each for each in rollouts if each.status in UNDONE and not each.aborted]
        count = len(self.state.harmful_in_words)
        self.state.harmful_changes = [fingerprint(each.targets) for each in harmful[-count:]]
        self.state.harmful_in_words = []

    def _refuse_interrupted_jobs(self, log: Log) -> None:
        for job_id in self.state.jobs:
            job = JOBS.get(log, f"{self.fleet}/{job_id}")
            if job and job.status == "running":
                self.save_job(Job(job.id, "refused", reason="the controller restarted"))

    def _may_have_changed(self, rollout: Rollout) -> bool:
        """Steps change only while a rollout is active, and a large fleet's take long to encode."""
        outline = ROLLOUTS.record("", structs.replace(rollout, steps=[])).value
        was, self._last_outline = self._last_outline, outline
        return rollout.status in ACTIVE or outline != was

    def flush(self) -> list[Record]:
        """Hand over the records since the last call, led by the rollout and state if changed."""
        current = []
        if self.rollout and self._may_have_changed(self.rollout):
            current.append(self._rollout_record(self.rollout))
        current.append(CONTROL_STATE.record(self.fleet, self.state))
        changed = [
            record
            for record in current
            if self._last_flushed.get((record.topic.name, record.key)) != record.value
        ]
        self._last_flushed = {(record.topic.name, record.key): record.value for record in current}
        records = changed + self._pending
        self._pending = []
        return records

    def record_decision(
        self,
        view: FleetView,
        trigger: str,
        action: DecisionAction,
        code: str,
        reason: str,
        rollout: int | None = None,
        plan: Plan | None = None,
    ) -> Decision:
        """Number a decision, record it and return it.

        :param trigger: the kind of event that led to it
        :param code: the reason in one word, for programs
        :param rollout: the id of the rollout that it concerns
        :param plan: the plan that it rests on
        """
        self.state.decisions += 1
        decision = Decision(
            id=self.state.decisions,
            time=view.now,
            trigger=trigger,
            action=action,
            reason=reason,
            calibration_version=view.version,
            rollout=rollout,
            code=code,
            finding=plan.finding if plan else reason,
            figures=plan.figures if plan else "",
        )
        key = ring_key(self.fleet, decision.id, KEPT_DECISIONS)
        self._pending.append(DECISIONS.record(key, decision))
        self.decisions.append(decision)
        if (
            action != "hold" and trigger != "request"
        ):  # an operator's own request is audited as such
            self.audit(Entry(view.now, CONTROLLER, action, reason, rollout))
        return decision

    def add_job(self, job: Job) -> None:
        """Record a new job, and delete the oldest ones beyond the number that is kept."""
        self.state.jobs.append(job.id)
        while len(self.state.jobs) > KEPT_JOBS:
            oldest = self.state.jobs.pop(0)
            self._pending.append(JOBS.record(f"{self.fleet}/{oldest}", None))
        self.save_job(job)

    def save_job(self, job: Job) -> None:
        """Record a job as it stands now."""
        self._pending.append(JOBS.record(f"{self.fleet}/{job.id}", job))

    def save_rollout(self, rollout: Rollout) -> None:
        """Record a rollout now, since another may take its place before the next ``flush``."""
        self._pending.append(self._rollout_record(rollout))

    def record_orders(self, orders: list[Order], rollout: Rollout) -> None:
        """Queue commands for the dispatcher, keep each as its device's last, and audit them."""
        devices_by_command = defaultdict(list)
        for order in orders:
            key = f"{order.fleet}/{order.device}"
            self._pending.append(DESIRED.record(key, order.command))
            self._pending.append(COMMANDS.record(key, order))
            is_trial = order.command.version == rollout.version
            kind = "trial" if is_trial else "undo" if order.is_undoing else "confirm"
            command = kind, order.command.version, tuple(order.command.config.items())
            devices_by_command[command].append(order.device)
        for (kind, version, config), devices in devices_by_command.items():
            details = {"kind": kind, "version": version, "config": dict(config), "devices": devices}
            self.audit(
                Entry(orders[0].issued or 0.0, CONTROLLER, "command", "", rollout.id, details)
            )

    def audit(self, entry: Entry) -> None:
        """Add an entry to the fleet's audit trail."""
        self._pending.append(audit_record(self.fleet, entry))

    def _rollout_record(self, rollout: Rollout) -> Record:
        return ROLLOUTS.record(ring_key(self.fleet, rollout.id, KEPT_ROLLOUTS), rollout)
