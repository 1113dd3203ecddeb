"""The few whole cells on which a site's explanations are fitted, and a window's evidence."""

from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.network import Network
from twinloop_sim.radio.parameters import Config
from twinloop_sim.scale.parts import subnetwork
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.learners.explanations.experiments import SUMS
from twinloop_streams.learners.explanations.statistics import waits
from twinloop_streams.twin.twin import Twin

_ENOUGH_DEVICES = 60
LARGEST_CELL = 400  # the links within a larger one take too long to lay out 24 times in a window
_FLOOR_PERCENT = 1.0


@dataclass(frozen=True)
class Panel:
    """Some of a twin's devices, by themselves."""

    rows: Ints  # their places among the twin's members
    configs: dict[str, Config]  # what each runs now, by name
    network: Network
    least_latency_ms: Floats


def panel_of(twin: Twin, network: Network) -> Panel | None:
    """The first cells that together have enough devices, or None if all cells are too large."""
    cells, sizes = np.unique(network.best_gateway, return_counts=True)
    cells, sizes = cells[sizes <= LARGEST_CELL], sizes[sizes <= LARGEST_CELL]
    if not len(cells):
        return None
    chosen = cells[: np.cumsum(sizes).searchsorted(_ENOUGH_DEVICES) + 1]
    rows = np.flatnonzero(np.isin(network.best_gateway, chosen))
    part = subnetwork(network, rows)
    configs = {twin.members[row].name: twin.configs[row] for row in rows}
    return Panel(rows, configs, part, twin.scenario.radio.least_latency_ms(part))


def window_sums(twin: Twin, measured: Measured, panel: Panel) -> Floats:
    """A row of ``SUMS`` for each device of the panel.

    Devices may time a packet up to its acknowledgement, or up to a server. So the latencies are
    taken beyond the fleet's quickest, and not beyond what the radio alone would need.
    """
    site, members = twin.calibration.site, [twin.members[row] for row in panel.rows]
    samples = [list(member.summary.latencies_ms if member.pending else ()) for member in members]
    device = np.repeat(np.arange(len(members)), list(map(len, samples)))
    latencies_ms, least_ms = np.concatenate([[], *samples]), panel.least_latency_ms[device]
    if len(latencies_ms):
        floor_ms = float(np.percentile(latencies_ms - least_ms, _FLOOR_PERCENT))
        known_ms = floor_ms if site.latency_floor_ms is None else site.latency_floor_ms
        site.latency_floor_ms = min(floor_ms, known_ms)
    wait, is_late = waits(latencies_ms - (site.latency_floor_ms or 0.0), least_ms)
    own = {
        "latencies": np.bincount(device, minlength=len(members)),
        "wait_sum": np.bincount(device, wait, len(members)),
        "late": np.bincount(device, is_late, len(members)),
    }
    return np.column_stack([own[n] if n in own else measured[n][panel.rows] for n in SUMS])
