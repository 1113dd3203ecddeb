"""``twinloop topology`` and ``twinloop traffic``: GeNSim's files. ``.xml`` means XML."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from twinloop_services.cli.options import AsJson, EngineName, Seed

if TYPE_CHECKING:
    from twinloop_sim.backhaul.gensim import Topology, Trace

topology = typer.Typer(
    help="Networks behind the gateways.", no_args_is_help=True, rich_markup_mode=None
)
traffic = typer.Typer(
    help="Messages through such a network.", no_args_is_help=True, rich_markup_mode=None
)

Source = Annotated[Path, typer.Argument(metavar="FILE", help="GeNSim's JSON or XML.")]
TopologyFile = Annotated[Path, typer.Argument(metavar="TOPOLOGY", help="GeNSim's JSON or XML.")]
Out = Annotated[Path, typer.Argument(metavar="OUT", help="XML if it ends in .xml, and else JSON.")]


def _show(figures: dict[str, Any], as_json: bool) -> None:
    """Print named figures, as JSON or as a table of one row."""
    from twinloop_services.cli import output
    from twinloop_sim.kpis import format_number

    if as_json:
        output.print_json(figures)
        return
    cells = [
        format_number(value) if isinstance(value, float) else str(value)
        for value in figures.values()
    ]
    output.print_table([list(figures), cells])


def _save(document: "Topology | Trace", out: Path, as_json: bool) -> None:
    """Write a GeNSim file, and print what it holds."""
    from twinloop_sim.backhaul.gensim import write_gensim

    write_gensim(out, document)
    _show(document.outline() | {"file": str(out)}, as_json)


@topology.command("generate")
def generate_topology(
    shape: Annotated[str, typer.Argument(help="mesh or star.")],
    out: Out,
    count: Annotated[int, typer.Option(min=1, help="Hosts, or copies of --of.")] = 8,
    connectedness: Annotated[float, typer.Option(min=0, max=1, help="The chance of a link.")] = 1.0,
    bandwidth_bps: Annotated[float, typer.Option(min=1, max=1e15, help="Of each link.")] = 1e9,
    of: Annotated[Path | None, typer.Option(metavar="FILE", help="Nest copies of this.")] = None,
    name: Annotated[str | None, typer.Option(help="Default: that of OUT.")] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Write a mesh or a star, of hosts or of another topology."""
    from twinloop_sim.backhaul import generate
    from twinloop_sim.backhaul.gensim import Topology, read_gensim

    generated = generate.generate_topology(
        shape,
        count,
        name=name or out.stem,
        connectedness=connectedness,
        bandwidth_bps=bandwidth_bps,
        of=read_gensim(of, Topology) if of else None,
        seed=seed,
    )
    _save(generated, out, as_json)


@topology.command("check")
def check_topology(file: Source, as_json: AsJson = False) -> None:
    """Validate a topology, and say what it holds."""
    from twinloop_sim.backhaul.gensim import Topology, read_gensim

    _show(read_gensim(file, Topology).outline(), as_json)


@topology.command("convert")
def convert_topology(file: Source, out: Out, as_json: AsJson = False) -> None:
    """Between JSON and XML."""
    from twinloop_sim.backhaul.gensim import Topology, read_gensim

    _save(read_gensim(file, Topology), out, as_json)


@traffic.command("generate")
def generate_traffic(
    network: TopologyFile,
    out: Out,
    pattern: Annotated[str, typer.Option(help="constant, poisson or train.")] = "poisson",
    count: Annotated[int, typer.Option(min=1, help="Messages.")] = 1_000,
    interval_s: Annotated[float, typer.Option(min=1e-9, max=1e4, help="The mean gap.")] = 0.01,
    sizes: Annotated[
        tuple[int, int], typer.Option(metavar="LEAST MOST", help="The least and most bytes.")
    ] = (64, 1500),
    train: Annotated[int, typer.Option(min=1, max=10**6, help="The most cars in a train.")] = 10,
    car_gap_s: Annotated[float, typer.Option(min=1e-9, max=1e4, help="Their mean gap.")] = 0.001,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Write messages between random hosts of a topology."""
    from twinloop_sim.backhaul import generate
    from twinloop_sim.backhaul.gensim import Topology, read_gensim

    generated = generate.generate_traffic(
        read_gensim(network, Topology),
        pattern,
        count,
        interval_s=interval_s,
        sizes=sizes,
        train=train,
        car_gap_s=car_gap_s,
        seed=seed,
    )
    _save(generated, out, as_json)


@traffic.command("check")
def check_traffic(
    file: Source,
    network: Annotated[
        Path | None, typer.Option("--topology", help="Check that each message has a route.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Validate traffic, and say what it holds."""
    from twinloop_sim.backhaul.detailed import read_routed
    from twinloop_sim.backhaul.gensim import Trace, read_gensim

    if network:
        read_routed(network, file)
    _show(read_gensim(file, Trace).outline(), as_json)


@traffic.command("convert")
def convert_traffic(file: Source, out: Out, as_json: AsJson = False) -> None:
    """Between JSON and XML."""
    from twinloop_sim.backhaul.gensim import Trace, read_gensim

    _save(read_gensim(file, Trace), out, as_json)


@traffic.command("simulate")
def simulate_traffic(
    network: TopologyFile, file: Source, engine: EngineName = "fast", as_json: AsJson = False
) -> None:
    """Delays by the detailed model: hop by hop, with a queue on every edge."""
    from twinloop_sim.backhaul.detailed import delay_figures, read_routed

    _show(delay_figures(read_routed(network, file), engine), as_json)
