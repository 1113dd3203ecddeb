"""The command line. Commands import what they need when they run, so that help is instant."""

import atexit
import gc
import sys
import warnings

import typer

from twinloop_services.cli import (
    backhaul,
    calibrate,
    iotlab,
    offline,
    process,
    remote,
    running,
    servers,
    storage,
)
from twinloop_services.cli.help import use_plain_help

app = typer.Typer(
    help="A streaming digital twin for 802.15.4 and LoRaWAN fleets. Start with `twinloop demo`.",
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    running.demo,
    offline.init,
    running.serve,
    running.emulate,
    offline.replay,
    offline.simulate,
    offline.optimize,
    remote.status,
    remote.what_if,
    remote.rollouts,
    remote.approve,
    remote.abort,
    remote.pause,
    remote.resume,
    storage.backup,
    storage.restore,
    storage.kafka_topics,
    running.dead_letters,
    servers.check,
    servers.adr_plugin,
    servers.load_history,
    servers.hand_back,
):
    app.command()(command)
app.add_typer(calibrate.app, name="calibrate")
app.add_typer(iotlab.app, name="iotlab")
app.add_typer(backhaul.topology, name="topology")
app.add_typer(backhaul.traffic, name="traffic")
use_plain_help(app)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("twinloop"))
        raise typer.Exit


@app.callback()
def _options(
    _: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    pass


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"twinloop: warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command line. An error of Twinloop's own prints one line and exits with 2."""
    warnings.showwarning = _show_warning
    process.collect_less_often()  # importing would otherwise spend a tenth of its time in that
    atexit.register(gc.freeze)  # and so would the exit
    try:
        app()
    except Exception as error:
        from twinloop_sim.errors import TwinloopError

        if not isinstance(error, TwinloopError):
            raise
        print(f"twinloop: {error}", file=sys.stderr)
        sys.exit(2)
