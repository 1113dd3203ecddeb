"""``twinloop iotlab``: FIT IoT-LAB nodes in the loop."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from twinloop_services.cli.options import AsJson, Assignments, Prefix, Seed, TwinBroker
from twinloop_services.cli.process import until_stopped
from twinloop_services.cli.running import DataFolder, given, settings_from, show_endpoints

if TYPE_CHECKING:
    from twinloop_services.connectors.iotlab.experiment import Experiment
    from twinloop_services.connectors.iotlab.links import OpenLink

_LATEST_TRACES = Path("~/.iot-lab/last/consumption")  # on a site's front end
_REPORTS_IN_A_RUN = 5  # of a sweep; the first is lost to the change of configuration

NodeList = Annotated[
    Path | None, typer.Argument(help="Default: what `iotlab-experiment get -n` prints.")
]
Site = Annotated[str | None, typer.Option(help="If the node list has several.")]
Sink = Annotated[str | None, typer.Option(metavar="NODE", help="Default: the most central.")]
Ids = Annotated[str | None, typer.Option(metavar="1-20+31", help="Only these M3 nodes.")]
Ports = Annotated[list[str] | None, typer.Option(metavar="NAME[=HOST:PORT]", help="By TCP.")]
Aggregator = Annotated[str | None, typer.Option(metavar="COMMAND", help="Or by this pipe.")]
Bridge = Annotated[str | None, typer.Option(metavar="URL", help="Or by the testbed's broker.")]
Root = Annotated[str, typer.Option(metavar="TOPIC", help="Of the serial bridge.")]
CaFile = Annotated[Path | None, typer.Option(exists=True, help="To trust, for the bridge.")]
Traces = Annotated[Path | None, typer.Option(metavar="DIR", exists=True, help="Power traces.")]

app = typer.Typer(
    help="Put FIT IoT-LAB nodes in the loop.", no_args_is_help=True, rich_markup_mode=None
)


def _link(
    ports: list[str] | None, aggregator: str | None, bridge: str | None, root: str, ca: Path | None
) -> "OpenLink":
    """The way that was chosen, or else the aggregator of the front end that we are on."""
    from twinloop_services.connectors.iotlab.opening import link_opener

    if not (ports or aggregator or bridge):
        aggregator = "serial_aggregator"
    return link_opener(ports or [], aggregator, bridge, root, ca)


def _experiment(
    nodes: Path | None,
    site: str | None,
    gateway: str | None,
    ids: str | None,
    assignments: list[str] | None,
) -> "Experiment":
    """The nodes that the flags choose, with their scenario."""
    from twinloop_services.connectors.iotlab.experiment import Experiment, listed_nodes

    return Experiment.of(listed_nodes(nodes, site), gateway, ids, assignments or ())


def _traces(oml: Path | None) -> Path | None:
    """The folder that was given, or else that of the latest experiment. It says which."""
    from twinloop_services.cli import output

    latest = _LATEST_TRACES.expanduser()
    folder = oml or (latest if latest.is_dir() else None)
    output.err.print(f"Power from {folder}." if folder else "No power: --oml gives the traces.")
    return folder


@app.command()
def up(
    nodes: NodeList = None,
    site: Site = None,
    gateway: Sink = None,
    ids: Ids = None,
    assignments: Assignments = None,
    node: Ports = None,
    aggregator: Aggregator = None,
    bridge: Bridge = None,
    root: Root = "",
    ca_file: CaFile = None,
    oml: Traces = None,
    fleet: Annotated[str, typer.Option(help="The fleet's name.")] = "lab",
    config: Annotated[Path | None, typer.Option(help="The twin's, as for serve.")] = None,
    data: DataFolder = None,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Where to listen.")] = None,
    seed: Seed = 1,
    as_json: AsJson = False,
) -> None:
    """Run a twin of a running experiment whose nodes have RIOT's gnrc_networking."""
    from contextlib import closing

    from twinloop_services.connectors.iotlab.gateway import run_gateway
    from twinloop_services.connectors.topics import Topics
    from twinloop_services.mqtt.connection import broker_at
    from twinloop_services.serve.service import running
    from twinloop_sim.files.text import write_text
    from twinloop_streams.messages.names import check_name

    link = _link(node, aggregator, bridge, root, ca_file)
    experiment = _experiment(nodes, site, gateway, ids, assignments)
    saved = Path(settings_from(config, data, None).data, "iotlab-scenario.json")
    ours = {check_name("fleet", fleet): {"scenario": str(saved), "firmware": "riot"}}
    settings = settings_from(config, data, None, http=given(listen=http), fleets=ours)
    write_text(saved, experiment.scenario.model_dump_json(exclude_defaults=True, indent=2))
    with until_stopped(), running(settings) as endpoints:
        show_endpoints(endpoints, as_json)
        broker = broker_at(settings.mqtt.url or str(endpoints.mqtt), settings.mqtt)
        report_s = max(settings.window_s, 1.0)
        with closing(experiment.open(link, _traces(oml), report_s, seed)) as testbed:
            run_gateway(testbed, fleet, Topics(settings.mqtt.prefix), broker)


@app.command()
def sweep(
    nodes: NodeList = None,
    tries: Annotated[
        list[str] | None,
        typer.Option("--try", metavar="KEY=VALUE,...", help="A configuration. Repeatable."),
    ] = None,
    seconds: Annotated[float, typer.Option(min=1, max=86_400, help="For each.")] = 60,
    budget: Annotated[int | None, typer.Option(min=1, help="Try only this many.")] = None,
    strategy: Annotated[
        str, typer.Option(help="With a budget: online, cost-aware or random.")
    ] = "online",
    out: Annotated[Path, typer.Option(help="The folder for the tables.")] = Path("twinloop-sweep"),
    site: Site = None,
    gateway: Sink = None,
    ids: Ids = None,
    assignments: Assignments = None,
    node: Ports = None,
    aggregator: Aggregator = None,
    bridge: Bridge = None,
    root: Root = "",
    ca_file: CaFile = None,
    oml: Traces = None,
    seed: Seed = 1,
    as_json: AsJson = False,
) -> None:
    """Try configurations on nodes that have RIOT's gnrc_networking, and find the best."""
    from contextlib import closing

    from twinloop_services.cli import output, present
    from twinloop_services.cli.offline import settings_in
    from twinloop_services.connectors.iotlab.sweep import STRATEGIES, Sweep
    from twinloop_services.connectors.iotlab.sweep_tables import RUNS, SAMPLES
    from twinloop_sim.errors import InputError, unknown

    if strategy not in STRATEGIES:
        raise InputError(unknown("strategy", strategy, STRATEGIES))
    link = _link(node, aggregator, bridge, root, ca_file)
    traces = _traces(oml)
    experiment = _experiment(nodes, site, gateway, ids, assignments)
    space = experiment.space([settings_in(each) for each in tries or ()])
    runs = min(budget or len(space), len(space))
    output.err.print(f"{runs:,} runs of {seconds:g} s each. They are saved in {out} as they end.")
    trials = Sweep(experiment.scenario, space, experiment.names, seconds, out, traces is not None)
    search = trials.prepare(budget, strategy, seed)
    report_s = max(seconds / _REPORTS_IN_A_RUN, 1.0)
    with until_stopped(), closing(experiment.open(link, traces, report_s, seed)) as testbed:
        result = trials.run(testbed, search, budget, strategy)
        if as_json:
            output.print_json(result)
        else:
            present.show_search(result)
            print(f"Wrote {out / RUNS} and {out / SAMPLES}.")


@app.command()
def scenario(
    nodes: Annotated[Path, typer.Argument(help="The output of: iotlab-experiment get -n")],
    site: Site = None,
    gateway: Sink = None,
    ids: Ids = None,
    firmware: Annotated[str, typer.Option(help="agent, or riot, which always listens.")] = "agent",
    as_json: AsJson = False,
) -> None:
    """Print a scenario with the nodes' real positions."""
    import tomllib

    from twinloop_services.cli import output
    from twinloop_services.connectors.iotlab.nodes import choose_nodes, read_nodes, scenario_text

    text = scenario_text(*choose_nodes(read_nodes(nodes, site), gateway, ids), firmware)
    if as_json:
        output.print_json(tomllib.loads(text))
    else:
        print(text, end="")


@app.command()
def gateway(
    fleet: Annotated[str, typer.Option(help="The fleet that the nodes belong to.")],
    mqtt: TwinBroker = "mqtt://127.0.0.1:1883",
    node: Ports = None,
    aggregator: Aggregator = None,
    bridge: Bridge = None,
    root: Root = "",
    ca_file: CaFile = None,
    nodes: Annotated[Path | None, typer.Option(metavar="JSON", help="For their positions.")] = None,
    site: Site = None,
    oml: Traces = None,
    prefix: Prefix = "twin",
) -> None:
    """Carry reports from nodes that run our agent to the twin, and commands back."""
    from contextlib import closing
    from functools import partial

    from twinloop_services.connectors.iotlab.agent_nodes import AgentNodes
    from twinloop_services.connectors.iotlab.gateway import run_gateway
    from twinloop_services.connectors.iotlab.nodes import read_nodes
    from twinloop_services.connectors.iotlab.opening import link_opener
    from twinloop_services.connectors.iotlab.testbed import Testbed
    from twinloop_services.connectors.topics import Topics
    from twinloop_services.mqtt.connection import broker_at

    link = link_opener(node or [], aggregator, bridge, root, ca_file)
    listed_nodes = read_nodes(nodes, site) if nodes else []
    positions_m = {each.name: each.position_m for each in listed_nodes}
    firmware, topics, broker = partial(AgentNodes, fleet=fleet), Topics(prefix), broker_at(mqtt)
    with until_stopped(), closing(Testbed(firmware, link, positions_m, oml)) as testbed:
        run_gateway(testbed, fleet, topics, broker)
