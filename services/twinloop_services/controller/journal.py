"""One fleet's control state, and the records of its decisions, jobs, rollouts and commands."""

from twinloop_services.controller.candidates import fingerprint
from twinloop_services.controller.planner import Plan
from twinloop_services.controller.records import (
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
        self._last_flushed: dict[tuple[str, str], bytes | None] = {}  # by topic and key
        if self.state.harmful_in_words:
            self._upgrade_harmful_changes(log)
        self._refuse_interrupted_jobs(log)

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

    def flush(self) -> list[Record]:
        """Hand over the records since the last call, led by the rollout and state if changed."""
        current = []
        if self.rollout:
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

    def record_order(self, order: Order) -> None:
        """Queue a command for the dispatcher, and keep it as the last one to its device."""
        key = f"{order.fleet}/{order.device}"
        self._pending.append(DESIRED.record(key, order.command))
        self._pending.append(COMMANDS.record(key, order))

    def _rollout_record(self, rollout: Rollout) -> Record:
        return ROLLOUTS.record(ring_key(self.fleet, rollout.id, KEPT_ROLLOUTS), rollout)
