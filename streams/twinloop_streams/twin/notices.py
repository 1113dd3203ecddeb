"""Warnings: what the twin had to assume, could not explain, or found wrong with the site."""

from collections import Counter
from collections.abc import Iterable, Iterator, Set
from datetime import UTC, datetime
from typing import NamedTuple

from msgspec import Struct

from twinloop_sim.engine.mesh import Tree
from twinloop_sim.errors import unknown
from twinloop_sim.radio.regions import EITHER
from twinloop_streams.learners.frame_links.link import Link
from twinloop_streams.learners.frame_links.noise import NOISY_DB
from twinloop_streams.messages.device import Abilities
from twinloop_streams.twin import relays
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.causes import NamedOutage, causes_of, name_outages
from twinloop_streams.twin.inferred import wrong_region
from twinloop_streams.twin.measured_links import has_unknown_power
from twinloop_streams.twin.obstacles import OBSTACLES, obstacle_of
from twinloop_streams.twin.twin import Twin

_NOTABLE_PCT = 5.0  # of the frames sent; ordinary networks lose a few percent without a reason
_NOTABLE_CHANNEL_PCT = 2.0  # lower, because a loss to particular channels can be acted on
_NEEDED = {
    "sent": "so neither traffic nor delivery can be learned",
    "delivered": "so delivery cannot be learned",
    "uptime_s": "nor a time, so no rate or power can be learned",
}


class Notice(Struct, frozen=True, omit_defaults=True):
    """A warning. Programs read its ``code``, and people its ``message``."""

    code: str
    message: str
    device: str | None = None


class Known(NamedTuple):
    """What a device's warnings need to know of its fleet."""

    abilities: Abilities
    parameters: Set[str]


def _moment(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M")


def _megahertz(frequencies_hz: Iterable[int]) -> str:
    return ", ".join(f"{frequency_hz / 1e6:g}" for frequency_hz in frequencies_hz) + " MHz"


def _gateway(name: str) -> str:
    return f"gateway {name}" if name else "the gateway"


def _outage_notice(outage: NamedOutage) -> Notice:
    culprit = {
        "gateway": _gateway(outage.gateways[0]),
        "server": "the server, or of the connection to it,",
        "gateway_or_server": f"{_gateway(outage.gateways[0])} or of the server",
    }[outage.of]
    hours = (outage.end - outage.start) / 3_600
    message = (
        f"an outage of {culprit} lasted from {_moment(outage.start)} to {_moment(outage.end)} UTC "
        f"({hours:.1f} hours); no radio setting would have helped"
    )
    if outage.devices == 1:
        message += ". Only one device shows it, so that device may have been shielded instead"
    return Notice("outage", message)


def _link_notices(link: Link) -> Iterator[tuple[str, str]]:
    for gateway in link.gateways:
        if gateway.gives_placeholders:
            yield (
                "placeholder_levels",
                f"{_gateway(gateway.name)} reports levels that are missing or never change, so "
                "they are not learned from",
            )
    if link.changed_at is not None:
        yield (
            "level_changed",
            f"its signal changed for good near {_moment(link.changed_at)} UTC, so earlier frames "
            "no longer count",
        )
    causes = causes_of(link)
    shape = link.shape
    if causes is None or shape is None:
        return
    if shape.dead_channels_hz:
        yield (
            "dead_channels",
            f"it is never heard on the channels at {_megahertz(shape.dead_channels_hz)}, which "
            "would explain its losses; check the gateway's channel plan",
        )
    if shape.bad_channels_hz and causes.channels >= _NOTABLE_CHANNEL_PCT:
        yield (
            "bad_channels",
            f"it loses {causes.channels:.0f}% of its frames to particular channels: "
            f"{_megahertz(shape.bad_channels_hz)}",
        )
    if causes.unknown >= _NOTABLE_PCT:
        yield (
            "unexplained_loss",
            f"it loses {causes.unknown:.0f}% of its frames for no cause that signal, channels, "
            "outages or collisions show, so other settings may not help",
        )


def device_notices(member: Member, known: Known) -> list[Notice]:
    """The warnings about one device."""
    found = list(_link_notices(member.link)) if member.link else []
    profile = member.summary.profile
    if (obstacle := obstacle_of(profile, known.abilities)) and obstacle != "no_command":
        code = obstacle if obstacle == "rate_not_modelled" else "not_steerable"
        found.append((code, f"it cannot be changed: {OBSTACLES[obstacle]}"))
    for name in sorted(profile.config.keys() - known.parameters):
        message = f"its config has an {unknown('setting', name, known.parameters)}".rstrip("?")
        found.append(("unknown_setting", message))
    if profile.is_counter_stuck:
        message = "its frame counter does not move on, so its losses cannot be counted"
        found.append(("counter_stuck", message))
    for field, problem in member.nonsense.items():
        found.append(("implausible_value", f"its {field} {problem}; nothing is learned from it"))
    if has_unknown_power(member):
        message = (
            "the server's ADR sets its power, which no uplink tells; so its path loss is unknown, "
            "no power is advised, and ADR may undo a change of rate"
        )
        found.append(("power_unknown", message))
    return [Notice(code, message, member.name) for code, message in found]


def _site_notices(twin: Twin) -> Iterator[Notice]:
    members, devices = twin.members, twin.scenario.devices
    lacking = Counter(field for member in members for field in member.summary.profile.lacks or ())
    for field, count in lacking.items():
        message = (
            f"the reports of {count} of {len(members)} devices have no {field}, {_NEEDED[field]}"
        )
        yield Notice("fields_missing", message)
    if members and not twin.tree and (problem := twin.nominal.out_of_reach(twin.settings)):
        yield Notice("out_of_reach", f"by the scenario, {problem}")
    if devices.names:
        for member, row in zip(members, devices.rows_of([m.name for m in members]), strict=True):
            if row is None and not member.summary.profile.position_m:
                yield Notice(
                    "not_in_site",
                    "no row of the site has its name, so its place is made up",
                    member.name,
                )


def relay_notices(twin: Twin) -> list[Notice]:
    """A warning for each relay that a subtree's losses point to."""
    if twin.tree is None:
        return []
    return [
        Notice(suspect.code, relays.describe(suspect), twin.members[suspect.row].name)
        for suspect in relays.suspects(twin.members, Tree(twin.tree.parents))
    ]


def _routing_notices(twin: Twin) -> Iterator[Notice]:
    tree = twin.tree
    if tree is None:
        if twin.members and twin.scenario.routing:
            message = "no device reports its parent, so the tree is a guess and no link is learned"
            yield Notice("parents_unknown", message)
        elif twin.scenario.downlink and any(m.summary.profile.parent for m in twin.members):
            message = "a scenario with [downlink] has one hop, so the reported parents are not used"
            yield Notice("parents_unused", message)
        return
    yield from relay_notices(twin)
    for row in tree.looped:
        message = "its reported parent would close a loop, so it is taken to send to a gateway"
        yield Notice("routing_loop", message, twin.members[row].name)
    if len(tree.strangers) > twin.scenario.gateways.number:
        yield Notice(
            "parents_unknown",
            f"these parents have not reported, so each is taken for a gateway: "
            f"{', '.join(tree.strangers[:10])}",
        )


def fleet_notices(twin: Twin) -> Iterator[Notice]:
    """The warnings about a fleet as a whole, and then those about each of its devices."""
    if sample := twin.sample:
        yield Notice(
            "sampled",
            f"the twin simulates {len(twin.members):,} of the {sample.devices:,} devices, and "
            "these warnings are of those alone",
        )
    yield from _routing_notices(twin)
    yield from map(_outage_notice, name_outages(twin.calibration.outages))
    noise = twin.calibration.noise_by_gateway
    for gateway in noise.channels:
        noisy = {hz: db for hz, db in sorted(noise.predict(gateway).items()) if db >= NOISY_DB}
        if noisy:
            yield Notice(
                "noisy_channel",
                f"{_gateway(gateway)} has up to {max(noisy.values()):.0f} dB more noise at "
                f"{_megahertz(noisy)} than on its quiet channels",
            )
    if EITHER in (region := twin.scenario.lorawan.region):
        yield Notice(
            "region_ambiguous",
            f"its frequencies fit {' and '.join(region.split(EITHER))}, so the strictest limits "
            "are kept to; a scenario, or region under [server], can say which it is",
        )
    if problem := wrong_region(twin.scenario, twin.members):
        yield Notice("region_differs", problem)
    assumed = sum(
        "tx_power_dbm" not in member.summary.profile.config and not has_unknown_power(member)
        for member in twin.members
    )
    if assumed:
        yield Notice(
            "power_assumed",
            f"{assumed} of {len(twin.members)} devices do not report their power, which is taken "
            f"as {twin.default_config['tx_power_dbm']} dBm; a scenario can say otherwise",
        )
    yield from _site_notices(twin)
    known = Known(twin.definition.abilities, twin.scenario.parameters.keys())
    for member in twin.members:
        yield from device_notices(member, known)
