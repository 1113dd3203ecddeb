"""Commands for fleets that are behind a LoRaWAN server."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from twinloop_services.cli.options import AsJson
from twinloop_services.cli.running import ConfigFile, DataFolder, KafkaServers, settings_from

if TYPE_CHECKING:
    from twinloop_services.connectors.lorawan.server import NetworkServer
    from twinloop_services.serve.settings import Settings

OneFleet = Annotated[str | None, typer.Option(help="Default: every fleet with an api.")]


def _with_api(settings: "Settings", fleet: str | None) -> "dict[str, NetworkServer]":
    from twinloop_services.connectors.lorawan.server import NetworkServer
    from twinloop_sim.errors import InputError, unknown

    found = {
        name: connector
        for name, connector in settings.connectors().items()
        if isinstance(connector, NetworkServer) and connector.settings.api
    }
    if not found:
        raise InputError("no fleet's [server] names an api")
    if fleet and fleet not in found:
        raise InputError(unknown("fleet with an api", fleet, found))
    return {fleet: found[fleet]} if fleet else found


def check(config: ConfigFile = None, as_json: AsJson = False) -> None:
    """Try each connection and right that the configuration needs, and say what to fix."""
    from twinloop_services.cli import output
    from twinloop_services.serve import check as checking

    found = list(checking.check(settings_from(config, None, None)))
    if as_json:
        output.print_json({"findings": [{"fleet": f or None, **vars(each)} for f, each in found]})
    elif not found:
        print("The configuration is valid, and names no server.")
    else:
        for fleet, each in found:
            subject = f"{fleet}: {each.subject}" if fleet else each.subject
            print(f"{'ok ' if each.is_ok else 'FIX'}  {subject}: {each.detail}")
    if not all(each.is_ok for _, each in found):
        raise typer.Exit(1)


def adr_plugin(
    out: Annotated[Path, typer.Argument(help="The file to write.")] = Path("twinloop-adr.js"),
) -> None:
    """Write the ADR plugin through which ChirpStack steers unmodified devices."""
    from twinloop_services.connectors.chirpstack.plugin import plugin_source
    from twinloop_sim.errors import InputError

    try:
        out.write_text(plugin_source(), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{out}: cannot be written ({error.strerror})") from error
    print(f"Wrote {out}. List it under [network] adr_plugins, and restart ChirpStack.")


def hand_back(
    config: ConfigFile = None,
    fleet: OneFleet = None,
    data: DataFolder = None,
    kafka: KafkaServers = None,
) -> None:
    """Give every steered device back to its server's own ADR. Stop the twin first."""
    from contextlib import closing

    from twinloop_services.serve.connections import open_log
    from twinloop_services.steering import operations
    from twinloop_sim.errors import InputError

    settings = settings_from(config, data, kafka)
    connectors = _with_api(settings, fleet)
    failures = []
    with open_log(settings) as log:
        for name, connector in connectors.items():
            with closing(connector.open_api()) as server:
                released, problems = operations.hand_back(log, name, server)
            print(f"{name}: {released} devices were handed back.")
            failures += problems
    if failures:
        raise InputError(f"{len(failures)} devices could not be handed back; first, {failures[0]}")


def load_history(
    config: ConfigFile = None,
    fleet: OneFleet = None,
    days: Annotated[float, typer.Option(min=0, max=3_650, help="How far back to go.")] = 30,
    data: DataFolder = None,
    kafka: KafkaServers = None,
) -> None:
    """Load the uplinks that The Things Stack has stored, before the twin's first start."""
    import time

    from twinloop_services.serve.connections import open_log
    from twinloop_services.steering import operations

    settings = settings_from(config, data, kafka)
    connectors = _with_api(settings, fleet)
    with open_log(settings) as log:
        for name, connector in connectors.items():
            loaded = operations.load_history(log, connector, time.time() - 86_400 * days)
            print(f"{name}: {loaded:,} uplinks were loaded; `twinloop serve` will learn from them.")
