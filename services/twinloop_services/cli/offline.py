"""Commands that work on files."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinloop_services.cli.options import (
    AsJson,
    Assignments,
    EngineName,
    Replications,
    ScenarioName,
    Seed,
)

if TYPE_CHECKING:
    from twinloop_sim.scenario.model import Scenario
    from twinloop_sim.simulation.runs import Runner

Workers = Annotated[
    str | None, typer.Option("--kafka", metavar="HOST:PORT", help="Use its simulation workers.")
]
KafkaConfig = Annotated[
    Path | None, typer.Option("--config", help="A twinloop.toml, for the rest of [kafka].")
]


def _runner(kafka: str | None, config: Path | None) -> "AbstractContextManager[Runner]":
    """Choose where simulations run: on the workers behind Kafka if given, and else here."""
    if kafka is None:
        from twinloop_sim.simulation.runs import on_this_machine

        return nullcontext(on_this_machine)
    from twinloop_services.serve.connections import simulation_workers
    from twinloop_services.serve.settings import load_settings

    settings = load_settings(config, {"kafka": {"servers": kafka}})
    return simulation_workers(settings.kafka)


def _with_pinned(source: str, assignments: list[str]) -> "Scenario":
    """Load a scenario to search, in which a parameter that ``--set`` names has only that value."""
    from twinloop_sim import load_scenario

    scenario = load_scenario(source, assignments)
    searched = scenario.search_values()
    assigned = {}
    for assignment in assignments:
        key, _, text = assignment.partition("=")
        name = key.strip().removeprefix("config.")
        assigned[name] = text.lower()
    pins = [f"search.{name}=[{text}]" for name, text in assigned.items() if name in searched]
    return load_scenario(source, [*pins, *assignments]) if pins else scenario


def init(
    example: Annotated[
        str, typer.Argument(help="factory (802.15.4), vineyard (LoRaWAN), ...")
    ] = "factory",
    folder: Annotated[Path, typer.Option("--dir", help="Where to write.")] = Path(),
    as_json: AsJson = False,
) -> None:
    """Write a commented scenario and service configuration to start from."""
    from twinloop_services.cli import output
    from twinloop_services.serve.starter import write_starter

    scenario, service = write_starter(example, folder)
    if as_json:
        output.print_json({"scenario": str(scenario), "config": str(service)})
    else:
        print(f"Wrote {scenario} and {service}. Next:")
        print(f"  twinloop simulate {scenario}\n  twinloop optimize {scenario}")
        print(f"  twinloop serve {service} --data trial\n  twinloop emulate {scenario} --speed 30")


def simulate(
    scenario: ScenarioName,
    assignments: Assignments = None,
    engine: EngineName = "fast",
    seed: Seed = 0,
    replications: Replications = None,
    kafka: Workers = None,
    config: KafkaConfig = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a scenario, and print its KPIs with 90% intervals."""
    import twinloop_sim
    from twinloop_services.cli import output, present
    from twinloop_sim.simulation.simulation import Simulation

    loaded = twinloop_sim.load_scenario(scenario, assignments or ())
    with _runner(kafka, config) as runner, output.progress_bar("Simulating"):
        simulation = Simulation(
            loaded, seed=seed, replications=replications, engine=engine, runner=runner
        )
        (estimate,) = simulation.estimates([{}])
    if as_json:
        output.print_json({**vars(estimate), "config": loaded.device_config(), "engine": engine})
    else:
        present.show_estimate(estimate, loaded)


def optimize(
    scenario: Annotated[
        str | None, typer.Argument(help="A scenario file, or an example's name.")
    ] = None,
    table: Annotated[Path | None, typer.Option(metavar="CSV", help="Search measured rows.")] = None,
    method: Annotated[
        str, typer.Option(help="online, gp-ucb, offline, exhaustive or random.")
    ] = "online",
    budget: Annotated[
        int | None, typer.Option(help="Evaluations; 50 for an online search.")
    ] = None,
    goal: Annotated[
        list[str] | None,
        typer.Option(metavar="GOAL", help="Such as 'delivery_pct>90'. Repeatable."),
    ] = None,
    weight: Annotated[
        list[str] | None,
        typer.Option(metavar="KPI=NUMBER", help="How much a KPI counts. Default: 1."),
    ] = None,
    minimize: Annotated[
        list[str] | None, typer.Option(metavar="KPI", help="One more KPI, to keep low.")
    ] = None,
    maximize: Annotated[
        list[str] | None, typer.Option(metavar="KPI", help="One more KPI, to keep high.")
    ] = None,
    surrogate: Annotated[str | None, typer.Option(help="gpytorch or sklearn.")] = None,
    granularity: Annotated[int, typer.Option(help="Values of each parameter, offline.")] = 3,
    report: Annotated[Path | None, typer.Option(metavar="HTML", help="Write plots here.")] = None,
    assignments: Assignments = None,
    engine: EngineName = "fast",
    seed: Seed = 0,
    replications: Replications = None,
    kafka: Workers = None,
    config: KafkaConfig = None,
    as_json: AsJson = False,
) -> None:
    """Find the best configuration: goals first, then TOPSIS closeness."""
    import twinloop_sim
    from twinloop_services.cli import output, present
    from twinloop_services.cli.paths import check_paths
    from twinloop_services.reports.search import write_search_report
    from twinloop_sim.search.optimize import parse_weights

    if (scenario is None) == (table is None):
        raise twinloop_sim.InputError("give either a SCENARIO or --table CSV")
    check_paths([scenario, table, config], [report])
    with _runner(kafka, config) as runner, output.progress_bar("Searching") as progress:
        result = twinloop_sim.optimize(
            table or _with_pinned(scenario or "", assignments or []),
            method=method,
            budget=budget,
            goals=goal or (),
            weights=parse_weights(weight or ()),
            minimize=minimize or (),
            maximize=maximize or (),
            surrogate=surrogate,
            granularity=granularity,
            engine=engine,
            replications=replications,
            seed=seed,
            progress=progress,
            _runner=runner,
        )
    if as_json:
        output.print_json(result)
    else:
        present.show_search(result)
    if report:
        written = write_search_report(report, result)
        output.err.print(f"Report: {written}", soft_wrap=True)


def settings_in(text: str) -> dict[str, Any]:
    """Read the settings of one ``--what-if`` or ``--try``. An empty text changes nothing.

    >>> settings_in("spreading_factor=9,tx_power_dbm=14")
    {'spreading_factor': 9, 'tx_power_dbm': 14}
    """
    from twinloop_sim.errors import InputError
    from twinloop_sim.scenario.load import split_assignment

    pairs = [split_assignment(part) for part in text.split(",") if part.strip()]
    settings = {key.lower(): value for key, value in pairs}
    if len(settings) < len(pairs):
        raise InputError(f"{text!r} sets a parameter twice")
    return settings


def replay(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE", help="JSON, tables of uplinks, or serial logs."),
    ],
    scenario: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The site. Default: worked out from the data."),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(help="A twinloop.toml, for its mappings and [replay] patterns.")
    ] = None,
    what_if: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE,...", help="Predict the long run with these settings. Repeatable."
        ),
    ] = None,
    goal: Annotated[
        list[str] | None,
        typer.Option(metavar="GOAL", help="Default: 'delivery_pct>90'. Repeatable."),
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Also write a page that can be passed on.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Learn from recorded telemetry and advise. The format is detected."""
    from twinloop_services.cli import output, present
    from twinloop_services.cli.paths import check_paths
    from twinloop_services.replay.files import replay_files
    from twinloop_sim import load_scenario

    check_paths([*files, scenario, config], [report])
    loaded = load_scenario(scenario) if scenario else None
    questions = [settings_in(text) for text in what_if or ()]
    with output.progress_bar("Replaying", at_first="Reading") as progress:
        result = replay_files(files, loaded, config, questions, progress, goal or ())
    if as_json:
        output.print_json(result)
    else:
        present.show_replay(result)
    if report:
        from twinloop_services.replay.report.page import write_replay_report

        written = write_replay_report(report, result, [file.name for file in files])
        output.err.print(f"Report: {written}", soft_wrap=True)
