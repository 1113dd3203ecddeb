"""Commands that talk to a broker."""

from pathlib import Path
from typing import Annotated, Any

import typer

from twinloop_services.cli.options import AsJson, Assignments, ScenarioName, Seed


def _stop_on_termination() -> None:
    import signal

    signal.signal(signal.SIGTERM, signal.default_int_handler)


def _log_to_standard_error() -> None:
    import logging

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("twinloop").setLevel(logging.INFO)


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, {})}


def demo(
    example: Annotated[
        str, typer.Argument(help="A scenario file, or an example's name.")
    ] = "factory",
    seed: Seed = 1,
    out: Annotated[Path, typer.Option(help="The folder for the report.")] = Path("twinloop-demo"),
    as_json: AsJson = False,
) -> None:
    """Watch a badly configured fleet get learned, fixed, disturbed and fixed again."""
    from twinloop_services.cli import output

    with output.err.status("Starting") as status:
        from twinloop_services.demo.report import comparison
        from twinloop_services.demo.run import run_demo

        def narrate(doing: str, line: str | None) -> None:
            status.update(doing)
            if line:
                output.err.print(line, style="dim" if line.startswith(" ") else "bold")

        story, report = run_demo(example, seed, out, narrate)
    if as_json:
        stages = {
            name: getattr(story, name).kpis for name in ("before", "tuned", "disturbed", "after")
        }
        extras = {"commands_applied": story.commands_applied, "decisions": story.decisions}
        output.print_json(stages | extras | {"report": str(report)})
    else:
        output.print_table(comparison(story))
        output.out.print(f"Report: {report}", soft_wrap=True)


def serve(
    config: Annotated[
        Path | None, typer.Argument(help="Default: twinloop.toml, if it is there.")
    ] = None,
    fleet: Annotated[
        list[str] | None, typer.Option(metavar="NAME=SCENARIO", help="A fleet.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="DIR", help="Where state is kept.")] = None,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where the API listens.")
    ] = None,
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="A broker; default: built in.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run the twin: take telemetry, learn, answer what-ifs, and advise or reconfigure."""
    import sys
    import threading
    from contextlib import suppress

    from twinloop_services.cli import output
    from twinloop_services.serve.service import running
    from twinloop_services.serve.settings import DEFAULT_FILE, load_settings

    flags = _given(data=data, http=_given(listen=http), mqtt=_given(url=mqtt))
    settings = load_settings(
        config or (DEFAULT_FILE if DEFAULT_FILE.exists() else None), flags, fleet or ()
    )
    _log_to_standard_error()
    _stop_on_termination()
    with suppress(KeyboardInterrupt), running(settings) as endpoints:
        if as_json:
            output.print_json(endpoints)
        else:
            print(f"API   {endpoints.http}/docs\nMQTT  {endpoints.mqtt}, topics {endpoints.topics}")
        sys.stdout.flush()
        threading.Event().wait()


def emulate(
    scenario: ScenarioName,
    mqtt: Annotated[str, typer.Option(metavar="URL", help="The broker.")] = "mqtt://127.0.0.1:1883",
    fleet: Annotated[str | None, typer.Option(help="Default: the scenario's name.")] = None,
    prefix: Annotated[str, typer.Option(help="Of the topics.")] = "twin",
    speed: Annotated[float, typer.Option(min=1e-3, help="Times as fast as the wall clock.")] = 1.0,
    reports: Annotated[int | None, typer.Option(min=1, help="Stop after this many each.")] = None,
    assignments: Assignments = None,
    seed: Seed = 1,
    as_json: AsJson = False,
) -> None:
    """Stand in for a fleet: publish telemetry and obey commands."""
    from contextlib import closing, suppress
    from itertools import islice

    from twinloop_services.cli import output
    from twinloop_services.emulator.clients import FleetClients
    from twinloop_services.emulator.fleet import EmulatedFleet
    from twinloop_services.emulator.world import World
    from twinloop_services.mqtt.connection import Broker
    from twinloop_sim.kpis import format_kpis
    from twinloop_sim.scenario.load import load_scenario
    from twinloop_streams.clock import wall_clock
    from twinloop_streams.messages.topics import Topics

    devices = EmulatedFleet(
        World(load_scenario(scenario, assignments or ()), seed), wall_clock, seed
    )
    name, kpis = fleet or Path(scenario).stem, {}
    _stop_on_termination()
    clients = FleetClients(devices, name, Broker.parse(mqtt), Topics(prefix))
    with suppress(KeyboardInterrupt), closing(clients):
        every_s = devices.interval_s / speed
        output.err.print(
            f"{len(devices.devices)} devices of fleet {name} report every {every_s:g} s."
        )
        for outcome in islice(clients.paced(speed), reports):
            kpis = outcome.kpis()
            output.err.print(f"{format_kpis(kpis)}; {devices.commands_applied} commands applied")
    if as_json:
        output.print_json({"kpis": kpis, "commands_applied": devices.commands_applied})
