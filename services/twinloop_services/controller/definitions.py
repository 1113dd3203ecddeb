"""A fleet's definition, through which every role learns its scenario and how it is controlled."""

from collections.abc import Sequence

from twinloop_services.controller.records import Control
from twinloop_sim.errors import LimitError
from twinloop_sim.kpis import Goal
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.limits import MAX_DEVICES_PER_FLEET
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.device import Abilities
from twinloop_streams.messages.names import check_name
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.inferred import scenario_of


def definition_of(
    name: str,
    scenario: Scenario | None,
    control: Control,
    abilities: Abilities | None = None,
    goals: Sequence[str] = (),
) -> FleetDefinition:
    """Build the record of a fleet that the log holds.

    :param scenario: the site; without one, it is worked out from the telemetry
    :param abilities: what can be done to the devices; by default, they run our agent
    :param goals: such as ``delivery_pct>97``, each in place of the scenario's for that KPI
    """
    if scenario and scenario.devices.number > MAX_DEVICES_PER_FLEET:
        raise LimitError(f"fleet {name!r}: a fleet has at most {MAX_DEVICES_PER_FLEET:,} devices")
    bounds = {goal.kpi: str(goal).removeprefix(goal.kpi) for goal in map(Goal.parse, goals)}
    if bounds and scenario:
        scenario = scenario.changed({"goals": bounds}, f"the goals of {name}")
    document = scenario.model_dump(mode="json", exclude_defaults=True) if scenario else None
    # A subclass of Control may have further fields, which do not belong in the definition.
    control_fields = set(Control.model_fields)
    chosen = control.model_dump(mode="json", exclude_defaults=True, include=control_fields)
    definition = FleetDefinition(
        check_name("fleet", name), document, chosen, abilities or Abilities(), goals=bounds
    )
    if bounds:
        scenario_of(definition, [])  # so that a wrong goal is refused now
    return definition


def define_fleet(
    log: Log,
    name: str,
    scenario: Scenario | None,
    control: Control,
    abilities: Abilities | None = None,
    goals: Sequence[str] = (),
) -> FleetDefinition:
    """Store a fleet's definition, and return it."""
    definition = definition_of(name, scenario, control, abilities, goals)
    log.append([FLEETS.record(name, definition)])
    return definition
