"""Why a device cannot be changed."""

from twinloop_streams.device_stage.state import Profile
from twinloop_streams.messages.device import Abilities

OBSTACLES = {
    "rate_not_modelled": "it uses a rate such as FSK or LR-FHSS, whose frames are only counted",
    "no_command": "its fleet's mapping has no command",
    "no_agent": 'it has not shown our agent; to change it without one, set steer = "adr"',
    "not_checked": "its server has not been asked about it yet",
    "adr_off": "its ADR bit is off, so it would ignore the server's requests",
    "no_plugin": "its device profile does not use the ADR algorithm twinloop",
    "refused_twice": "it refused two requests in a row, so the server sends none until it rejoins",
    "region_unknown": "its region is not known; set region under the fleet's [server]",
    "not_on_server": "the server does not list it in this application",
}


def obstacle_of(profile: Profile, abilities: Abilities) -> str | None:
    """The key of ``OBSTACLES`` that holds for a device, if any does."""
    if profile.has_unknown_rate:
        return "rate_not_modelled"
    if abilities.needs == "command":
        return "no_command"
    if abilities.needs == "agent":
        return None if profile.has_agent else "no_agent"
    if abilities.needs == "adr":
        return "not_checked" if profile.obstacle is None else profile.obstacle or None
    return None
