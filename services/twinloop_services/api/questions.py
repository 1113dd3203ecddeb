"""Routes that simulate. They run beside ingest, and only a few at a time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Body, HTTPException, Query, Response
from pydantic import BaseModel, Field

from twinloop_services.api.context import Fleet, TheLog
from twinloop_services.metrics import WHAT_IF_SECONDS
from twinloop_sim.engine.estimate import Estimate, Levels
from twinloop_sim.files.documents import Section, validate
from twinloop_sim.kpis import Intervals, Kpis
from twinloop_sim.limits import MAX_FRAMES_PER_RUN
from twinloop_sim.scenario.merging import merge
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.simulation.runs import on_this_machine
from twinloop_sim.simulation.simulation import Simulation
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.twin.effort import DEFAULT_BUDGET_S
from twinloop_streams.twin.export import learned_by
from twinloop_streams.twin.gateway_sites import gateway_sites
from twinloop_streams.twin.measured_links import Horizon
from twinloop_streams.twin.what_if import what_if

MAX_AT_ONCE = 4  # trades simultaneous questions against processor time for ingest
_MAX_WAIT_S = 2.0  # for a turn; trades riding out a burst against a prompt refusal
_turns = threading.BoundedSemaphore(MAX_AT_ONCE)

router = APIRouter(prefix="/v1", tags=["what-if"])


class Question(Section):
    """The changes to predict the effect of, and how to simulate them."""

    config: dict[str, Any] = Field(default_factory=dict, examples=[{"frame_retries": 5}])
    devices: dict[str, Any] = Field(default_factory=dict, examples=[{"count": 80}])
    duration_s: float | None = None
    resolution: str | None = Field(None, examples=["auto"])
    focus: dict[str, Any] | None = Field(None, examples=[{"radius_m": 500}])
    backhaul: dict[str, Any] | None = Field(None, examples=[{"delay_ms": 40}])
    gateways: dict[str, Any] | None = Field(None, examples=[{"positions_m": [[0, 0], [900, 40]]}])
    seed: int = Field(0, ge=0)
    engine: str = "fast"
    horizon: Horizon = Field("typical", description="the long run, or the last windows")
    budget_s: float = Field(DEFAULT_BUDGET_S, ge=0.1, le=60, description="about how long to take")
    without: list[str] = Field([], max_length=1_000, description="in a mesh, devices that fail")


class Answer(BaseModel):
    """The predicted KPIs, with their intervals."""

    kpis: Kpis
    intervals: Intervals = Field(description="90% intervals")
    calibration_version: int | None = Field(description="0 until the twin has learned something")
    ends: dict[str, Kpis] = Field(description="the two ends of a scenario that has a peak")
    resolution: Levels | None = Field(description="the devices at each level of detail")
    timeline: list[Kpis] = Field(description="each step of a scenario that has a rule")
    by_hops: list[dict[str, Any]] = Field(description="a mesh's KPIs at each number of hops")
    by_device: list[dict[str, Any]] = Field(description="and for each device, as simulated")
    caution: str | None = Field(description="what the answer must be read with")

    @classmethod
    def of(cls, estimate: Estimate, calibration_version: int | None) -> "Answer":
        """The answer that gives this estimate."""
        caution = estimate.resolution.caution if estimate.resolution else None
        return cls(**vars(estimate), calibration_version=calibration_version, caution=caution)


@contextmanager
def _turn() -> Iterator[None]:
    """Hold one of the places for a simulation, and time it. Answer 429 if none comes free."""
    if not _turns.acquire(timeout=_MAX_WAIT_S):
        raise HTTPException(429, f"{MAX_AT_ONCE} simulations are running", {"Retry-After": "2"})
    try:
        with WHAT_IF_SECONDS.time():
            yield
    finally:
        _turns.release()


def _scenario_document(body: dict[str, Any]) -> Any:
    """The scenario in a request: the body itself, or its ``scenario`` with the rest laid over."""
    if "scenario" not in body:
        return body
    document = body["scenario"]
    if not isinstance(document, dict):
        return document  # validation will say what is wrong with it
    overrides = {key: value for key, value in body.items() if key != "scenario"}
    return merge(document, overrides)


@router.post("/fleets/{fleet}/what-if")
def ask_what_if(log: TheLog, fleet: Fleet, question: Question | None = None) -> Answer:
    """The calibrated twin's KPIs with these changes. With none, it predicts today."""
    with _turn():
        twin = load_twin(log, fleet)
        estimate = what_if(twin, **(question or Question()).model_dump())
    return Answer.of(estimate, twin.calibration.version)


@router.post("/fleets/{fleet}/gateway-sites")
def ask_for_gateway_sites(log: TheLog, fleet: Fleet) -> dict[str, Any]:
    """Where one more gateway should go: a few places, the best first, with the KPIs for each."""
    with _turn():
        return {"sites": msgspec.to_builtins(gateway_sites(load_twin(log, fleet)))}


@router.get("/fleets/{fleet}/calibration")
def export_calibration(log: TheLog, fleet: Fleet) -> Response:
    """What the twin has learned, to be saved as a scenario's ``calibration_file``."""
    with _turn():
        learned = learned_by(load_twin(log, fleet))
    body = msgspec.json.encode(learned, enc_hook=lambda scalar: scalar.item())
    return Response(body, media_type="application/json")


@router.post("/simulate")
def simulate_scenario(
    body: Annotated[dict[str, Any], Body()],
    seed: Annotated[int, Query(ge=0)] = 0,
    replications: int | None = None,
    engine: str = "fast",
) -> Answer:
    """The body is a scenario, with the keys of a scenario file. It cannot name a file."""
    scenario = validate(Scenario, _scenario_document(body), "the scenario")
    simulation = Simulation(
        scenario,
        seed=seed,
        replications=replications,
        engine=engine,
        runner=partial(on_this_machine, threads=1),
    )
    simulation.check_size(1, MAX_FRAMES_PER_RUN)
    with _turn():
        estimate = simulation.estimates([{}])[0]
        return Answer.of(estimate, None)
