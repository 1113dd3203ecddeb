"""``twinloop calibrate``: the simulator's parts, fitted to measurements."""

from pathlib import Path
from typing import Annotated, Any

import typer

from twinloop_services.cli.options import AsJson, Seed

Report = Annotated[
    Path | None, typer.Option(metavar="HTML", help="Draw measured against predicted.")
]
Ignored = Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Leave a column out.")]
Saved = Annotated[Path | None, typer.Option(metavar="JSON", help="Add it to a calibration_file.")]
Predictions = Annotated[Path | None, typer.Option(metavar="OUT", help="Write predictions as CSV.")]

app = typer.Typer(
    help="Fit the simulator to measurements.", no_args_is_help=True, rich_markup_mode=None
)


def _present(title: str, result: Any, report: Path | None, as_json: bool) -> None:
    """Print a calibration's figures, and write its report if one was asked for."""
    from twinloop_services.cli import output
    from twinloop_services.reports.calibration import figures_of, rows_of, write_calibration_report

    if as_json:
        output.print_json(figures_of(result))
    else:
        output.print_table(rows_of(result))
    if report:
        written = write_calibration_report(report, title, result)
        output.err.print(f"Report: {written}", soft_wrap=True)


@app.command()
def energy(
    file: Annotated[Path, typer.Argument(help="A power trace: .oml, or CSV.")],
    states: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Measured state times.")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="Or simulate the state times.")
    ] = None,
    hardware: Annotated[str | None, typer.Option(help="The profile to start from.")] = None,
    voltage: Annotated[float | None, typer.Option(help="For a trace of current alone.")] = None,
    save: Saved = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """The energy in a power trace, and the current in each radio state."""
    from twinloop_services.cli.paths import check_paths
    from twinloop_sim import load_scenario
    from twinloop_sim.calibrate.energy.calibration import calibrate_energy

    check_paths([file, states, scenario], [save, report])
    loaded = load_scenario(scenario) if scenario else None
    result = calibrate_energy(
        file,
        states=states,
        scenario=loaded,
        hardware=hardware,
        voltage_v=voltage,
        calibration_out=save,
    )
    _present("Energy", result, report, as_json)


@app.command()
def propagation(
    file: Annotated[Path, typer.Argument(metavar="CSV", help="Positions, and loss or signal.")],
    test: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Default: a random fifth.")
    ] = None,
    predictions: Predictions = None,
    radio: Annotated[Path | None, typer.Option(metavar="JSON", help="Power and gains.")] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="JSON", help="For a model_file or a calibration_file.")
    ] = None,
    throughput: Annotated[
        bool, typer.Option("--throughput", help="Check on 802.11a in ns-3.")
    ] = False,
    seed: Seed = 0,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Path loss from positions, and the distribution of fading."""
    from twinloop_services.cli import output
    from twinloop_services.cli.paths import check_paths
    from twinloop_sim.calibrate.propagation.calibration import calibrate_propagation

    check_paths([file, test, radio], [predictions, save, report])
    with output.progress_bar("Fitting"):
        result = calibrate_propagation(
            file,
            test=test,
            radio=radio,
            model_out=save,
            predictions_out=predictions,
            check_throughput=throughput,
            seed=seed,
        )
    _present("Propagation", result, report, as_json)


@app.command()
def offsets(
    file: Annotated[
        Path, typer.Argument(metavar="CSV", help="Real and simulated samples by state.")
    ],
    value: Annotated[str, typer.Option(metavar="COLUMN", help="What was sampled.")] = "latency_ms",
    ignore: Ignored = None,
    model: Annotated[str, typer.Option(help="quantile, bnn or linear.")] = "quantile",
    budget: Annotated[
        float, typer.Option(min=0, help="Choose states to measure for this cost.")
    ] = 0.0,
    strategy: Annotated[str, typer.Option(help="cost-aware, random or grid.")] = "cost-aware",
    predictions: Predictions = None,
    save: Saved = None,
    seed: Seed = 0,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Turn simulated distributions into real ones, and say what to measure next."""
    from twinloop_services.cli.paths import check_paths
    from twinloop_sim.calibrate.offsets.calibration import calibrate_offsets

    check_paths([file], [predictions, save, report])
    result = calibrate_offsets(
        file,
        value=value,
        ignore=ignore or (),
        model=model,
        budget=budget,
        strategy=strategy,
        predictions_out=predictions,
        calibration_out=save,
        seed=seed,
    )
    _present("Offsets", result, report, as_json)


@app.command()
def kpi(
    file: Annotated[Path, typer.Argument(metavar="CSV", help="Devices, parameters and a KPI.")],
    value: Annotated[str, typer.Option(metavar="COLUMN", help="The KPI.")],
    ignore: Ignored = None,
    seed: Seed = 0,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """How well a measured KPI follows from the device and its configuration."""
    from twinloop_services.cli.paths import check_paths
    from twinloop_sim.calibrate.offsets.measured_kpi import calibrate_kpi

    check_paths([file], [report])
    result = calibrate_kpi(file, value=value, ignore=ignore or (), seed=seed)
    _present("KPI", result, report, as_json)


@app.command()
def delay(
    file: Annotated[
        Path, typer.Argument(help="A table of send times, sizes and delays; or GeNSim traffic.")
    ],
    topology: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Fit to the detailed model of this.")
    ] = None,
    sample: Annotated[float, typer.Option(min=0, max=1, help="Its share of the traffic.")] = 0.05,
    filter_outliers: Annotated[
        bool, typer.Option("--filter/--no-filter", help="Drop delays beyond 1.5 IQR.")
    ] = True,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Constant delay, constant bandwidth and latency-rate, for a scenario's [backhaul]."""
    from twinloop_services.cli.paths import check_paths
    from twinloop_sim.calibrate.delay.calibration import calibrate_delay, two_step

    check_paths([file, topology], [report])
    if topology:
        result = two_step(topology, file, sample)
    else:
        result = calibrate_delay(file, filter_outliers=filter_outliers)
    _present("Delay", result, report, as_json)
