"""The scenario of a fleet: the one that it was given, or one worked out from its telemetry."""

from collections.abc import Sequence
from statistics import median

from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import validate
from twinloop_sim.limits import MAX_DURATION_S
from twinloop_sim.radio.lora import REGIONS
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.sections import Lorawan
from twinloop_streams.twin.calibration import FleetDefinition, Member

# Only the uncalibrated twin relies on these: the calibrated one learns each link and rate.
_RADIUS_M = {"802.15.4": 20.0, "lorawan": 1_000.0}
_PERIOD_S = {"802.15.4": 10.0, "lorawan": 600.0}
_FRAMES_FOR_CHANNELS = 40


def _technology_of(member: Member) -> str | None:
    profile = member.summary.profile
    if profile.region or "spreading_factor" in profile.config:
        return "lorawan"
    return "802.15.4" if "min_be" in profile.config else None


def check_technology(scenario: Scenario, members: Sequence[Member]) -> None:
    others = [t for t in map(_technology_of, members) if t not in (None, scenario.technology)]
    if 2 * len(others) > len(members):
        raise InputError(f"its scenario is {scenario.technology}, but its devices are {others[0]}")


def _channels_heard(members: Sequence[Member]) -> int:
    """The most that one device was heard on, once it has had time to use them all."""
    counts = [
        len(member.link.channels_hz)
        for member in members
        if member.link
        and member.link.frames >= _FRAMES_FOR_CHANNELS
        and all(member.link.channels_hz)
    ]
    return min(max(counts, default=Lorawan().channels), 64)


def scenario_of(definition: FleetDefinition | None, members: Sequence[Member]) -> Scenario:
    if definition and definition.scenario:
        return validate(Scenario, definition.scenario, f"the scenario of {definition.name}")
    profiles = [member.summary.profile for member in members]
    technology = "lorawan" if "lorawan" in map(_technology_of, members) else "802.15.4"
    periods = [member.seconds / member.packets for member in members if member.packets]
    region = next((profile.region for profile in profiles if profile.region), "EU868")
    payloads = [member.payload_bytes for member in members if member.payload_bytes]
    largest = max(REGIONS[region].max_payload_bytes)
    document = {
        "technology": technology,
        "devices": {
            "count": min(max(len(members), 1), 1_000),  # the members decide the real number
            "radius_m": _RADIUS_M[technology],
            "period_s": min(max(median(periods or [_PERIOD_S[technology]]), 1e-3), MAX_DURATION_S),
            "payload_bytes": min(max(round(min(payloads or [20])), 1), largest),
        },
        "lorawan": {"region": region, "channels": _channels_heard(members)},
    }
    return validate(Scenario, document, "the inferred scenario")
