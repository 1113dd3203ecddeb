"""From a running experiment's node list to a scenario and its nodes."""

import subprocess
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from twinloop_services.connectors.iotlab.links import OpenLink
from twinloop_services.connectors.iotlab.nodes import Node, choose_nodes, read_nodes, scenario_text
from twinloop_services.connectors.iotlab.riot.fleet import RiotFleet
from twinloop_services.connectors.iotlab.riot.output import KEYS
from twinloop_services.connectors.iotlab.testbed import Testbed
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.scenario.load import load_scenario
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.space import Space

_LIST_NODES = ("iotlab-experiment", "get", "-n")
_PATIENCE_S = 60


def listed_nodes(path: Path | None, site: str | None) -> list[Node]:
    """The nodes in a file, or else those of the experiment that is running."""
    if path:
        return read_nodes(path, site)
    try:
        listing = subprocess.run(_LIST_NODES, capture_output=True, timeout=_PATIENCE_S, check=True)
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()[-200:]
        raise InputError(
            f"`{' '.join(_LIST_NODES)}` failed ({said or error}); give its output as a file"
        ) from error
    with TemporaryDirectory() as folder:
        path = Path(folder, "nodes.json")
        path.write_bytes(listing.stdout)
        return read_nodes(path, site)


@dataclass(frozen=True)
class Experiment:
    """Nodes with stock RIOT, and the scenario that describes them."""

    sink: Node
    devices: list[Node]
    scenario: Scenario

    @classmethod
    def of(
        cls, nodes: list[Node], gateway: str | None, numbers: str | None, assignments: Sequence[str]
    ) -> "Experiment":
        """Choose the nodes as ``choose_nodes`` does, and apply ``--set`` to their scenario."""
        sink, devices = choose_nodes(nodes, gateway, numbers)
        document = tomllib.loads(scenario_text(sink, devices, "riot"))
        return cls(sink, devices, load_scenario(document, assignments))

    @property
    def names(self) -> list[str]:
        """Those of the devices, in the scenario's order."""
        return [node.name for node in self.devices]

    def open(
        self, link: OpenLink, traces: Path | None, report_s: float, seed: int, **timing: Any
    ) -> Testbed:
        """Connect to the nodes. ``timing`` is for ``Testbed``."""
        firmware = partial(
            RiotFleet,
            scenario=self.scenario,
            sink=self.sink.name,
            devices=self.names,
            report_s=report_s,
            seed=seed,
        )
        positions_m = {node.name: node.position_m for node in self.devices}
        return Testbed(firmware, link, positions_m, traces, **timing)

    def space(self, configs: Sequence[dict[str, Any]]) -> Space:
        """The configurations listed, or else every combination that the scenario's search has."""
        if not configs:
            listed = self.scenario.search
            self._check(listed)
            values = self.scenario.device_values()
            return Space.grid({name: values[name] for name in listed or KEYS})
        for config in configs:
            if not config or config.keys() != configs[0].keys():
                raise InputError("every --try must set the same parameters")
            self._check({name: [value] for name, value in config.items()})
        values = {name: tuple(sorted({each[name] for each in configs})) for name in configs[0]}
        rows = dict.fromkeys(tuple(values[n].index(each[n]) for n in values) for each in configs)
        return Space(values, np.array(list(rows)))

    def _check(self, values: dict[str, Any]) -> None:
        for name, listed in values.items():
            if name not in KEYS:
                raise InputError(f"RIOT's shell cannot set it: {unknown('parameter', name, KEYS)}")
            possible = self.scenario.parameters[name].values
            if wrong := [value for value in listed if value not in possible]:
                raise InputError(f"{name} cannot be {wrong[0]!r}; the radio has {possible}")
