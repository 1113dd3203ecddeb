"""What an operator asks of a fleet's server: discovery, a check, its history, and a hand-back."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from itertools import islice

from msgspec import structs

from twinloop_services.connectors.lorawan.server import NetworkServer
from twinloop_services.connectors.lorawan.steering import Finding, Steering
from twinloop_services.steering.records import STEERED, Steered
from twinloop_sim.errors import InputError, TwinloopError
from twinloop_sim.scenario.geography import to_metres
from twinloop_streams.log.catalogue import TELEMETRY
from twinloop_streams.log.protocol import Log
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.obstacles import OBSTACLES

_BATCH = 1_000


def discovered(definition: FleetDefinition, connector: NetworkServer) -> FleetDefinition:
    """The definition, with the places of the gateways. The first of them is the origin.

    A scenario has its own places. A server that is down only costs the map.
    """
    if definition.scenario:
        return definition
    with closing(connector.open_api()) as server:
        try:
            places = dict(sorted(server.gateways().items()))
            first = places.values() or (each.place for each in server.devices())
            origin = next(filter(None, first), None)
        except TwinloopError as error:
            logging.getLogger("twinloop").warning("fleet %s has no map: %s", definition.name, error)
            return definition
    if origin is None:
        return definition
    gateways_m = {name: (*to_metres(place, origin), 0.0) for name, place in places.items()}
    return structs.replace(definition, origin=origin, gateways_m=gateways_m)


def _findings(server: Steering, steers: bool) -> Iterator[Finding]:
    devices = list(server.devices())
    yield Finding("devices", bool(devices), f"the application has {len(devices)}")
    yield Finding("gateways", True, f"the places of {len(server.gateways())} can be read")
    if not devices:
        return
    first = devices[0].id
    regions = {each.region for each in devices} | {server.mac_states([first])[first].region}
    known = ", ".join(sorted(filter(None, regions)))
    yield Finding("region", True, known or "the server names none, so frequencies must tell")
    if steers:
        for code, number in Counter(each.obstacle for each in devices if each.obstacle).items():
            yield Finding("steering", False, f"for {number} of the devices, {OBSTACLES[code]}")
        yield from server.check_rights(first)


def check_api(connector: NetworkServer) -> Iterator[Finding]:
    """Try each right that the fleet needs, as far as the first that is missing."""
    try:
        with closing(connector.open_api()) as server:
            yield from _findings(server, connector.settings.steer == "adr")
    except TwinloopError as error:
        yield Finding("API", False, str(error))


def hand_back(log: Log, fleet: str, server: Steering) -> tuple[int, list[str]]:
    """Give every device back to the server's own ADR. Returns how many were, and what failed."""
    records = {each.device: each for each in STEERED.values(log, f"{fleet}/")}
    released, problems = 0, []
    for device in [each.id for each in server.devices()]:
        record = records.get(device)
        try:
            released += server.release(device, record.own_settings if record else None)
        except InputError as error:
            problems.append(str(error))
            continue
        if record:
            free = Steered(
                device,
                version=record.version,
                was_let_go=True,
                refused_rates=record.refused_rates,
                refused_powers=record.refused_powers,
                given_up_at=record.given_up_at,
            )
            log.append([STEERED.record(f"{fleet}/{device}", free)])
    return released, problems


def load_history(log: Log, connector: NetworkServer, after: float) -> int:
    """Put the server's stored uplinks into the log, and return how many. Repeats do no harm."""
    with closing(connector.open_api()) as server:
        events = server.stored_uplinks(after)
        if events is None:
            raise InputError(f"{connector.kind} stores no uplinks; `twinloop replay` reads exports")
        loaded = 0
        while batch := list(islice(events, _BATCH)):
            decoded = (connector.decode_event(event, connector.fleet, after) for event in batch)
            records = [TELEMETRY.record(f"{t.fleet}/{t.device}", t) for t in decoded if t]
            log.append(records)
            loaded += len(records)
        return loaded
