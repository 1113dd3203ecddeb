"""``twinloop iotlab``: FIT IoT-LAB nodes in the loop."""

from pathlib import Path
from typing import Annotated

import typer

from twinloop_services.cli.options import AsJson, Prefix, TwinBroker
from twinloop_services.cli.process import until_stopped

Site = Annotated[str | None, typer.Option(help="If the node list has several.")]

app = typer.Typer(
    help="Put FIT IoT-LAB nodes in the loop.", no_args_is_help=True, rich_markup_mode=None
)


@app.command()
def scenario(
    nodes: Annotated[Path, typer.Argument(help="The output of: iotlab-experiment get -n")],
    site: Site = None,
    gateway: Annotated[
        str | None, typer.Option(metavar="NODE", help="Default: the most central.")
    ] = None,
    ids: Annotated[str | None, typer.Option(metavar="1-20+31", help="Only these M3 nodes.")] = None,
    as_json: AsJson = False,
) -> None:
    """Print a scenario with the nodes' real positions."""
    import tomllib

    from twinloop_services.cli import output
    from twinloop_services.connectors.iotlab.nodes import read_nodes, scenario_text

    text = scenario_text(read_nodes(nodes, site), gateway, ids)
    if as_json:
        output.print_json(tomllib.loads(text))
    else:
        print(text, end="")


@app.command()
def gateway(
    fleet: Annotated[str, typer.Option(help="The fleet that the nodes belong to.")],
    mqtt: TwinBroker = "mqtt://127.0.0.1:1883",
    node: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=HOST:PORT]", help="By TCP.")
    ] = None,
    aggregator: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Or by this pipe.")
    ] = None,
    bridge: Annotated[
        str | None, typer.Option(metavar="URL", help="Or by the testbed's broker.")
    ] = None,
    root: Annotated[str, typer.Option(metavar="TOPIC", help="Of the serial bridge.")] = "",
    nodes: Annotated[Path | None, typer.Option(metavar="JSON", help="For their positions.")] = None,
    site: Site = None,
    oml: Annotated[
        Path | None, typer.Option(metavar="DIR", exists=True, help="Power traces.")
    ] = None,
    prefix: Prefix = "twin",
) -> None:
    """Carry reports from the nodes' serial ports to the twin, and commands back."""
    from twinloop_services.connectors.iotlab.gateway import Gateway
    from twinloop_services.connectors.iotlab.nodes import read_nodes
    from twinloop_services.connectors.iotlab.opening import link_opener
    from twinloop_services.connectors.topics import Topics
    from twinloop_services.mqtt.connection import broker_at

    open_link = link_opener(node or [], aggregator, bridge, root)
    listed_nodes = read_nodes(nodes, site) if nodes else []
    positions_m = {each.name: each.position_m for each in listed_nodes}
    with until_stopped():
        Gateway(fleet, Topics(prefix), positions_m, oml).run(broker_at(mqtt), open_link)
