"""What the controller stores, and the topics that hold it."""

import re
from typing import Annotated, Any, Literal, Self

from msgspec import Struct, field
from pydantic import Field, model_validator

from twinloop_services.controller.hours import is_within, minutes_of, zone_named
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section
from twinloop_sim.kpis import Kpis
from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage.state import Totals
from twinloop_streams.log.protocol import Topic
from twinloop_streams.messages.device import Command

# The most configurations that one decision may simulate. It bounds how long a search takes.
MAX_BUDGET = 300

# A change, as each parameter's name, a new value, and how many devices get that value.
Fingerprint = list[tuple[str, float, int]]


class Control(Section):
    """How one fleet is controlled."""

    mode: Literal["advise", "auto"] = "advise"
    dwell_s: float = Field(600.0, ge=0, le=1e8)  # between one change and the next
    waves: tuple[Annotated[float, Field(gt=0, le=1)], ...] = Field((0.1, 0.4, 1.0), max_length=10)
    budget: int = Field(100, ge=10, le=MAX_BUDGET)  # configurations searched; as many are polished
    search_s: float = Field(30.0, ge=1, le=3_600)  # a large fleet's budget is cut to fit this time
    min_gain: float = Field(0.005, ge=0, le=1)  # of TOPSIS score
    per_device: bool = True  # LoRaWAN: settings may differ by link budget
    surrogate: Literal["gpytorch", "sklearn"] | None = None
    hours: tuple[str, ...] = ()  # in which it may act by itself; by default, all
    timezone: str = "UTC"
    protected: tuple[str, ...] = ()  # the names of devices that are never changed; * is a wildcard

    @model_validator(mode="after")
    def _hours_can_be_read(self) -> Self:
        for span in self.hours:
            minutes_of(span)
        if self.hours or self.timezone != "UTC":
            zone_named(self.timezone)
        return self

    def protects(self, device: str) -> bool:
        """Whether a device must never be changed."""
        patterns = (re.escape(each).replace(r"\*", ".*") for each in self.protected)
        return any(re.fullmatch(pattern, device, re.IGNORECASE) for pattern in patterns)

    def is_open(self, now: float) -> bool:
        """Whether this is one of the hours in which the controller may act by itself."""
        return not self.hours or is_within(self.hours, self.timezone, now)

    @model_validator(mode="after")
    def _waves_cover_the_fleet(self) -> Self:
        if self.waves[-1:] != (1.0,) or list(self.waves) != sorted(set(self.waves)):
            raise InputError("waves must rise, and end at 1.0")
        return self


StepState = Literal["waiting", "sent", "applied", "clamped", "refused", "unreachable", "dropped"]
IN_FORCE = ("applied", "clamped")  # the states of a step whose device has taken the change


class Step(Struct, omit_defaults=True):
    """One device's part in a rollout."""

    device: str
    target: Config  # only the parameters that change
    previous: Config  # those of them that it has reported
    state: StepState = "waiting"
    is_simulated: bool = False
    attempts: int = 0
    sent_at: float = 0.0
    closing: bool = False  # it is still owed a confirmation or a rollback
    in_force: Config = {}  # what it made of the target
    trial_ends: float = 0.0  # at the latest
    usual_delivery_pct: float | None = None  # before the change
    watched_from: Totals | None = None  # when the present wave came into force
    missed: Literal["trial", "confirmation"] | None = None  # the command that it did not answer
    catch_ups: int = 0  # rollouts that have gone back for it

    @property
    def can_be_undone(self) -> bool:
        """Whether the device has reported an old value for every parameter that changes."""
        return self.previous.keys() == self.target.keys()


class Dependant(Struct, array_like=True):
    """A device of a mesh that sends through another, as it was before a rollout."""

    parent: str
    usual_delivery_pct: float | None  # None if it was silent, or not believed
    watched_from: Totals | None = None  # when the present wave came into force


class Expectation(Struct):
    """For a group of devices in one wave: the twin's prediction, and how it did before."""

    predicted: Kpis
    before: Kpis


class Wave(Struct, omit_defaults=True):
    """One stage of a rollout, with what was expected of it and what was observed."""

    devices: int  # changed by the end of it, in all
    expected: dict[str, Expectation]  # for the "changed" devices, and the "other" ones
    observed: dict[str, Kpis] = {}


Status = Literal[
    "proposed", "running", "confirming", "rolling_back", "completed", "rolled_back", "aborted"
]
ACTIVE = ("running", "confirming", "rolling_back")
UNDONE = ("rolling_back", "rolled_back")


class Rollout(Struct):
    """One change to a fleet, from its proposal to its outcome."""

    id: int
    fleet: str
    created: float
    reason: str
    change: str  # in words
    steps: list[Step]
    before: Kpis
    predicted: Kpis
    status: Status = "proposed"
    outcome: str | None = None
    outcome_code: str | None = None
    started: float | None = None
    ended: float | None = None
    aborted: bool = False
    is_probe: bool = False  # it is undone once it has been measured
    version: int = 0  # of the trial commands
    closing_version: int = 0
    waves: list[Wave] = []
    wave: int = 0
    exceptions: int = 0  # devices that did not do as asked, when the waves were last predicted
    settled_at: int | None = None  # the last window before this wave was in force
    settled_time: float = 0.0  # a stage that lags may still close windows from before it
    deadline: float = 0.0
    window_s: float = 0.0
    dispersion: dict[str, float] = {}  # of each KPI, before the change could add to it
    is_advice: bool = False  # the controller chose it, and not an operator
    sending_s: float = 0.0  # the longest that its connector may take to pass on a wave
    is_catch_up: bool = False  # it brings an earlier rollout to the devices that missed it
    is_approved: bool = False  # an operator approved it, or the rollout that it catches up with
    dependants: dict[str, Dependant] = {}

    @property
    def targets(self) -> dict[str, Config]:
        """For each of its devices, the values that change."""
        return {step.device: step.target for step in self.steps}


DecisionAction = Literal["hold", "propose", "start", "complete", "roll_back", "abort"]


class Decision(Struct, frozen=True):
    """What the controller did at one moment, and why."""

    id: int
    time: float
    trigger: str
    action: DecisionAction
    reason: str
    calibration_version: int
    rollout: int | None = None
    code: str = ""  # for programs, as ``reason`` is for people; docs/messages.md lists them
    finding: str = ""  # the part of the reason that says what was found
    figures: str = ""  # the KPIs that go with a search that found nothing


class Request(Struct, frozen=True):
    """What an operator asks of a fleet's controller."""

    id: str
    fleet: str
    action: Literal["optimize", "probe", "create", "approve", "abort", "cancel"]
    expires: float  # by the wall clock; a request that waited too long must not surprise anyone
    rollout: int = 0
    config: dict[str, Any] = {}
    reason: str = ""
    who: str = "operator"
    job: str = ""  # the one to cancel


class Job(Struct):
    """How a request is getting on."""

    id: str
    status: Literal["running", "done", "refused", "cancelled"]
    progress: float = 0.0
    reason: str | None = None
    rollout: int | None = None
    decision: Decision | None = None


class Owed(Struct):
    """The devices that missed the last completed rollout."""

    rollout: int
    steps: list[Step]
    version: int  # of the last trial command that they were sent
    since: float
    is_approved: bool


class ControlState(Struct):
    """What the controller must remember of one fleet across a restart."""

    version: int = 0  # the last given to a command
    rollouts: int = 0
    decisions: int = 0
    holding: str | None = None  # the reason for the present hold, if there is one
    hold_kind: str | None = None
    considered: int = 0  # the calibration of the last search
    changed_at: int = 0  # the calibration when the last rollout ended
    dwell_until: float = 0.0
    rollbacks: int = 0  # in a row
    outcomes: dict[str, int] = {}  # how many rollouts ended each way
    pinned: dict[str, Config] = {}  # values that a device would not change
    on_trial: dict[str, float] = {}  # until when, for devices that missed the end of a rollout
    harmful_changes: list[Fingerprint] = []  # those that were rolled back
    # Format 1 kept them in words. The controller replaces these when it starts.
    harmful_in_words: list[str] = field(name="harmful", default=[])
    leaders: list[Config] = []  # the best of the last search
    jobs: list[str] = []
    is_stepping: bool = False  # the last advice or probe may have taught enough for another
    next_command_at: float = 0.0  # for a connector that may send only so fast
    owed: Owed | None = None
    version_time: float = 0.0  # when ``version`` was taken
    settings: dict[str, Any] | None = None  # as the audit trail last recorded them
    probes: int = 0  # that the controller has chosen by itself, since the last drift
    refinements: int = 0  # searches in a row that only the rollout before them has called for


class Order(Struct, frozen=True):
    """A command, with the device that it is for."""

    fleet: str
    device: str
    command: Command
    issued: float | None = None
    is_undoing: bool = False  # it only puts old values back, so a pause lets it pass


COMMANDS = Topic("commands", Order)
REQUESTS = Topic("requests", Request)
DESIRED = Topic("desired", Command, is_table=True)  # the last command to each device
CONTROL_STATE = Topic("control-state", ControlState, is_table=True)
ROLLOUTS = Topic("rollouts", Rollout, is_table=True)
DECISIONS = Topic("decisions", Decision, is_table=True)
JOBS = Topic("jobs", Job, is_table=True)
