"""Arguments and flags that several commands share."""

from typing import Annotated

import typer

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or an example's name.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a parameter, or section.key. Repeatable."
    ),
]
EngineName = Annotated[str, typer.Option("--engine", help="fast or ns3.")]
Replications = Annotated[int | None, typer.Option(help="Runs to average.")]
TwinBroker = Annotated[str, typer.Option("--mqtt", metavar="URL", help="The twin's broker.")]
Prefix = Annotated[str, typer.Option(metavar="TOPIC", help="How the twin's topics begin.")]
