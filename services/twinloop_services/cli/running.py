"""Commands that talk to a broker."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinloop_services.cli.options import (
    AsJson,
    Assignments,
    Prefix,
    ScenarioName,
    Seed,
    TwinBroker,
)
from twinloop_services.cli.process import until_stopped

if TYPE_CHECKING:
    from twinloop_services.serve.service import Endpoints
    from twinloop_services.serve.settings import Settings

ConfigFile = Annotated[Path | None, typer.Argument(help="Default: twinloop.toml, if it is there.")]
DataFolder = Annotated[str | None, typer.Option(metavar="DIR", help="Where state is kept.")]
KafkaServers = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Keep it in Kafka.")]


def given(**flags: Any) -> dict[str, Any]:
    """Keep only the flags that the user gave, so that the others do not override the file.

    >>> given(data="trial", url=None, kafka={})
    {'data': 'trial'}
    """
    return {name: value for name, value in flags.items() if value not in (None, {})}


def demo(
    example: Annotated[
        str, typer.Argument(help="A scenario file, or an example's name.")
    ] = "factory",
    seed: Seed = 1,
    out: Annotated[Path, typer.Option(help="The folder for the report.")] = Path("twinloop-demo"),
    watch: Annotated[
        bool, typer.Option("--watch", help="Serve the page, and keep running.")
    ] = False,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="With --watch.")
    ] = "127.0.0.1:8000",
    as_json: AsJson = False,
) -> None:
    """Watch a badly configured fleet get learned, fixed, disturbed and fixed again."""
    from contextlib import ExitStack

    from twinloop_services.cli import output

    def narrate(doing: str, line: str | None) -> None:
        status.update(doing)
        if line:
            is_detail = line.startswith(" ")
            output.err.print(line, style="dim" if is_detail else "bold")

    with ExitStack() as stack:
        with output.err.status("Starting") as status:
            from twinloop_services.addresses import Address
            from twinloop_services.demo.report import comparison
            from twinloop_services.demo.run import run_demo

            listen = Address.parse(http) if watch else None
            finished = stack.enter_context(run_demo(example, seed, out, narrate, listen))
        if as_json:
            output.print_json(finished.story.outline() | {"report": str(finished.report)})
        else:
            output.print_table(comparison(finished.story))
            output.out.print(f"Report: {finished.report}", soft_wrap=True)
        if watch:
            output.err.print(f"Still running at {finished.url}; Ctrl-C stops it.")
            with until_stopped():
                finished.keep_running()


def settings_from(
    config: Path | None,
    data: str | None,
    kafka: str | None,
    fleet_flags: Sequence[str] = (),
    **sections: Any,
) -> "Settings":
    """Load the configuration file, and lay the flags over it.

    :param sections: further flags, grouped by the section of the file that they override
    """
    from twinloop_services.serve.settings import load_settings

    flags = given(data=data, kafka=given(servers=kafka), **sections)
    return load_settings(config, flags, fleet_flags)


def show_endpoints(endpoints: "Endpoints", as_json: bool) -> None:
    """Say where a twin that has started can be reached.

    The plain form imports nothing: a stop that interrupts an import can end in an error status.
    """
    lines = [f"Roles {', '.join(endpoints.roles)}"]
    if endpoints.http:
        lines.append(f"HTTP  {endpoints.http}")
    if endpoints.mqtt:
        lines.append(f"MQTT  {endpoints.mqtt}, topics {endpoints.topics}")
    if as_json:
        from twinloop_services.cli import output

        output.print_json(endpoints)
    else:
        print("\n".join(lines))
    sys.stdout.flush()


def serve(
    config: ConfigFile = None,
    fleet: Annotated[
        list[str] | None, typer.Option(metavar="NAME=SCENARIO", help="A fleet.")
    ] = None,
    data: DataFolder = None,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where to listen.")] = None,
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="A broker; default: built in.")
    ] = None,
    kafka: KafkaServers = None,
    role: Annotated[
        list[str] | None,
        typer.Option(
            help="bridge, device, fleet, controller, dispatcher, sink, api or simulator. "
            "Repeatable."
        ),
    ] = None,
    client_id: Annotated[
        str | None, typer.Option(metavar="ID", help="Each bridge needs its own.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the twin: take telemetry, learn, answer what-ifs, and advise or reconfigure."""
    import threading

    from twinloop_services.serve.service import running

    broker = given(url=mqtt, client_id=client_id)
    settings = settings_from(config, data, kafka, fleet or (), http=given(listen=http), mqtt=broker)
    with until_stopped(), running(settings, role or ()) as endpoints:
        show_endpoints(endpoints, as_json)
        threading.Event().wait()


def dead_letters(
    config: ConfigFile = None,
    data: DataFolder = None,
    kafka: KafkaServers = None,
    retry: Annotated[bool, typer.Option("--retry", help="Decode them again.")] = False,
    drop: Annotated[bool, typer.Option("--drop", help="Retry, and discard what fails.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show the messages that could not be used, with the reasons, or retry them."""
    from twinloop_services.cli import output, present
    from twinloop_services.serve.connections import open_log
    from twinloop_services.transport.dead_letters import list_dead_letters, retry_dead_letters

    settings = settings_from(config, data, kafka)
    with open_log(settings, is_owner=False) as log:
        if retry or drop:
            retried, failed = retry_dead_letters(log, settings.connectors(), drop=drop)
            if as_json:
                output.print_json({"retried": retried, "failed": failed})
            else:
                print(f"{retried:,} went back into the stream, and {failed:,} failed again.")
        elif as_json:
            output.print_json({"dead_letters": list_dead_letters(log)})
        else:
            present.show_dead_letters(list_dead_letters(log))


def emulate(
    scenario: ScenarioName,
    mqtt: TwinBroker = "mqtt://127.0.0.1:1883",
    fleet: Annotated[str | None, typer.Option(help="Default: the scenario's name.")] = None,
    prefix: Prefix = "twin",
    speed: Annotated[float, typer.Option(min=1e-3, help="Times as fast as the wall clock.")] = 1.0,
    reports: Annotated[int | None, typer.Option(min=1, help="Stop after this many each.")] = None,
    follow: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="Be the simulated part of a hybrid fleet, calibrated by this API."
        ),
    ] = None,
    effect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Hide an effect in the site: bursts, phases, batches, walls, weak-downlinks, "
            "daily or blockages. Repeatable.",
        ),
    ] = None,
    lost_commands: Annotated[
        float, typer.Option(min=0, max=1, help="The share of commands that never arrive.")
    ] = 0.0,
    late_commands: Annotated[
        float, typer.Option(min=0, max=1, help="The share that arrive a report late.")
    ] = 0.0,
    assignments: Assignments = None,
    seed: Seed = 1,
    as_json: AsJson = False,
) -> None:
    """Stand in for a fleet: publish telemetry and obey commands."""
    from contextlib import closing
    from itertools import islice

    from twinloop_services.cli import output
    from twinloop_services.connectors.topics import Topics
    from twinloop_services.emulator.clients import FleetClients
    from twinloop_services.emulator.fleet import EmulatedFleet
    from twinloop_services.emulator.hybrid import CalibratedWorld
    from twinloop_services.emulator.world import World
    from twinloop_services.mqtt.connection import broker_at
    from twinloop_sim.errors import InputError
    from twinloop_sim.kpis import format_kpis
    from twinloop_sim.scenario.load import load_scenario
    from twinloop_streams.clock import wall_clock

    name = fleet or Path(scenario).stem
    loaded = load_scenario(scenario, assignments or ())
    if follow and effect:
        raise InputError(
            "--effect cannot go with --follow, whose site is what the twin has learned"
        )
    if follow:
        world: World = CalibratedWorld(loaded, seed, follow, name)
    else:
        world = World(loaded, seed, effects=effect or ())
    devices = EmulatedFleet(
        world,
        wall_clock,
        seed,
        simulated=bool(follow),
        lost_commands=lost_commands,
        late_commands=late_commands,
    )
    clients = FleetClients(devices, name, broker_at(mqtt), Topics(prefix))
    kpis = {}  # of the last interval
    with until_stopped(), closing(clients):
        every_s = devices.interval_s / speed
        count = len(devices.devices)
        output.err.print(f"{count} devices of fleet {name} report every {every_s:g} s.")
        for outcome in islice(clients.paced(speed), reports):
            kpis = outcome.kpis()
            output.err.print(f"{format_kpis(kpis)}; {devices.commands_applied} commands applied")
    if as_json:
        applied = devices.commands_applied
        output.print_json({"kpis": kpis, "commands_applied": applied, "behind_s": clients.behind_s})
