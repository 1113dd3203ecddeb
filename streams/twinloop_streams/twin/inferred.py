"""The scenario of a fleet: the one that it was given, or one worked out from its telemetry."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache, reduce
from statistics import median

import msgspec

from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import validate
from twinloop_sim.limits import MAX_DURATION_S
from twinloop_sim.radio.regions import EITHER, common_regions
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.technologies.protocol import Heard, Technology
from twinloop_sim.technologies.registry import technologies
from twinloop_streams.twin.calibration import FleetDefinition, Member

_FRAMES_FOR_CHANNELS = 40  # by then a device has used each of eight channels, 96 times in 100
_MOST_DEVICES = 1_000  # in the scenario; the members decide the real number
_USUAL_PAYLOAD_BYTES = 20  # assumed until a device reports its own
_LEAST_PERIOD_S = 1e-3  # keeps the scenario valid, whatever rate the devices claim


def _technologies_of(members: Sequence[Member]) -> list[Technology]:
    """The technology of each member that shows one. A later one in the registry wins a tie."""
    latest_first = list(technologies().values())[::-1]
    found = []
    for member in members:
        profile = member.summary.profile
        for technology in latest_first:
            if technology.recognises(profile.config, profile.region):
                found.append(technology)
                break
    return found


def check_technology(scenario: Scenario, members: Sequence[Member]) -> None:
    """Raise ``InputError`` if most of the members are of another technology than the scenario."""
    others = [each.name for each in _technologies_of(members) if each is not scenario.radio]
    if 2 * len(others) > len(members):
        raise InputError(f"its scenario is {scenario.technology}, but its devices are {others[0]}")


def region_heard(members: Sequence[Member]) -> str | None:
    """The region of most members, or the several that their frequencies leave open."""
    counts = Counter(filter(None, (member.summary.profile.region for member in members)))
    rarest_first = sorted(counts, key=counts.__getitem__)
    return reduce(common_regions, rarest_first) if counts else None


def wrong_region(scenario: Scenario, members: Sequence[Member]) -> str | None:
    """Say so if the scenario has another region's limits than the devices must keep to."""
    heard, stated = region_heard(members), scenario.lorawan.region
    if heard is None or set(heard.split(EITHER)) & set(stated.split(EITHER)):
        return None
    return f"its scenario is in {stated}, but its devices are in {heard}; set lorawan.region"


def _heard(members: Sequence[Member]) -> Heard:
    """The region and the number of channels that the members' frames show."""
    links = [member.link for member in members if member.link]
    channels = [
        len(link.channels_hz)
        for link in links
        if link.frames >= _FRAMES_FOR_CHANNELS and all(link.channels_hz)
    ]
    configs = [member.summary.profile.config for member in members]
    return Heard(
        region=region_heard(members), channels=max(channels, default=None), configs=configs
    )


def _infer_scenario(members: Sequence[Member]) -> Scenario:
    known = list(technologies().values())
    technology = max(_technologies_of(members), key=known.index, default=known[0])
    periods_s = [member.seconds / member.packets for member in members if member.packets]
    period_s = median(periods_s or [technology.priors.period_s])
    document = {
        "technology": technology.name,
        "devices": {
            "count": min(max(len(members), 1), _MOST_DEVICES),
            "radius_m": technology.priors.radius_m,
            "period_s": min(max(period_s, _LEAST_PERIOD_S), MAX_DURATION_S),
            "payload_bytes": 1,
        },
        **technology.sections_for(_heard(members)),
    }
    scenario = validate(Scenario, document, "the inferred scenario")

    # The smallest payload, so that the scenario rules out no setting that some device may use.
    sizes = [member.payload_bytes for member in members if member.payload_bytes]
    smallest = max(round(min(sizes, default=_USUAL_PAYLOAD_BYTES)), 1)
    payload_bytes = min(smallest, technology.largest_payload_bytes(scenario))
    return scenario.changed({"devices": {"payload_bytes": payload_bytes}}, "the inferred scenario")


@lru_cache(maxsize=8)  # checking a site of many devices takes a good part of a second
def _checked(fleet: str, document: bytes) -> Scenario:
    return validate(Scenario, msgspec.json.decode(document), f"the scenario of {fleet}")


def scenario_of(definition: FleetDefinition | None, members: Sequence[Member]) -> Scenario:
    """The fleet's own scenario, or else one that fits what its members have reported."""
    if definition and definition.scenario:
        return _checked(definition.name, msgspec.json.encode(definition.scenario))
    scenario = _infer_scenario(members)
    if definition and definition.goals:
        return scenario.changed({"goals": definition.goals}, f"the goals of {definition.name}")
    return scenario
