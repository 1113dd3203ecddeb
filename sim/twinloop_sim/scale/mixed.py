"""Mixed resolution: analytic cells, checked and corrected by cells that run packet by packet.

Cells fall into classes by load. A few of each run at packet level, as does the region of interest.
A class whose model proves wrong gets more of them, and whatever remains analytic takes its class's
measured correction.
"""

from dataclasses import replace

import numpy as np

from twinloop_sim.arrays import Bools, Ints
from twinloop_sim.engine.estimate import Levels, on_threads
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Engine
from twinloop_sim.engine.tally import SUMS, Tally, add_up
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.limits import MAX_DEVICES
from twinloop_sim.radio.links import nearest_gateways
from twinloop_sim.scale.parts import relinked, settings_of, subnetwork
from twinloop_sim.scale.steady import tally_of

_LOOKS = (150_000, 450_000)  # frames over all classes: at first, and where the model erred
_PERIODS = (3, 25)  # the shortest and longest that a look lasts
_TOLERANCE = 0.01  # of delivery
_UNMODELLED = "downlinks, fragments, synchronized or confirmed traffic"


def _corrected(tally: Tally, seen: Tally, expected: Tally) -> Tally:
    """Each sum, times what was seen over what the model expected."""
    sums = {}
    for name in SUMS:
        value, part, whole = (getattr(each, name) for each in (tally, seen, expected))
        sums[name] = value * part / whole if whole else part * tally.devices / seen.devices
    possible = min(sums["sent"] / (sums["delivered"] or 1.0), 1.0)
    for name in ("delivered", "delivered_bytes", "latency_sum_ms", "backhaul_sum_ms"):
        sums[name] *= possible
    return replace(tally, **sums, latencies_ms=seen.latencies_ms)


class _Mixture:
    def __init__(self, network: Network, settings: Settings, seed: int, engine: Engine) -> None:
        self._network, self._settings, self._seed, self._engine = network, settings, seed, engine
        self.model = network.scenario.radio.analytic_model(network, settings, seed)
        cells = len(network.gateways_m)
        self.rate_hz = np.bincount(network.best_gateway, 1 / network.period_s, cells)
        self._halo = self.model.halo_cells

    def _devices_in(self, cells: Ints) -> Ints:
        chosen = np.zeros(len(self.rate_hz), dtype=bool)
        chosen[cells] = True
        return np.flatnonzero(chosen[self._network.best_gateway])

    def _with_halo(self, cells: Ints) -> Ints:
        gateways_m = self._network.gateways_m
        if self._halo == 1:
            return cells
        return np.union1d(cells, nearest_gateways(gateways_m[cells], gateways_m, self._halo))

    def modelled(self, cells: Ints) -> Tally:
        devices = self._devices_in(cells)
        return tally_of(self._network, self._settings, devices, self.model.of(devices))

    def side_by_side(self, cells: Ints, duration_s: float) -> tuple[Tally, Tally]:
        """Simulated, and scaled up to the network's duration; and modelled.

        Both are of the same patch, so that what lies beyond it is not held against the model.
        """
        network, devices = self._network, self._devices_in(self._with_halo(cells))
        if len(devices) > MAX_DEVICES:
            raise LimitError(
                f"the cells to run packet by packet hold {len(devices):,} devices with their "
                f"neighbours, and the limit is {MAX_DEVICES:,}"
            )
        patch = relinked(subnetwork(network, devices), np.random.default_rng([self._seed, 8]))
        if len(devices) < len(network):
            patch = replace(patch, load_erlangs=self.model.load_erlangs)
        settings, chosen = (
            settings_of(self._settings, devices),
            np.isin(network.best_gateway[devices], cells),
        )
        brief, stretch = replace(patch, duration_s=duration_s), network.duration_s / duration_s
        seen = self._engine(brief, settings, draw_traffic(brief, self._seed)).tally(chosen)
        sums = {name: getattr(seen, name) * stretch for name in (*SUMS, "most_tx_s")}
        inner = np.flatnonzero(chosen)
        steady = patch.scenario.radio.analytic_model(patch, settings, self._seed).of(inner)
        return replace(seen, **sums), tally_of(patch, settings, inner, steady)

    def _look(self, cells: Ints, frames: float) -> tuple[int, float]:
        """How many of the cells these frames pay for, and for how long."""
        network = self._network
        shortest_s, longest_s = (
            min(n * network.period_s.max(), network.duration_s) for n in _PERIODS
        )
        rates_hz = np.minimum(np.cumsum(self.rate_hz[cells]) * self._halo, self.rate_hz.sum())
        count = max(int(rates_hz.searchsorted(frames / longest_s)), 1)
        if self._halo == len(self.rate_hz):  # the others run anyway
            count = len(cells)
        return count, float(np.clip(frames / rates_hz[count - 1], shortest_s, longest_s))

    def checked(self, cells: Ints, share: float) -> tuple[list[Tally], list[Tally], list[float]]:
        """One class: what ran packet by packet, what was modelled, and the model's error."""
        largest = self.model.largest_check
        is_too_large = len(self._devices_in(self._with_halo(cells[:1]))) > largest
        if is_too_large and self.model.is_applicable:
            return [], [self.modelled(cells)], []
        for frames in _LOOKS:
            count, duration_s = self._look(cells, share * frames)
            seen, expected = self.side_by_side(cells[:count], duration_s)
            error = abs(seen.delivered / max(seen.sent, 1) - expected.delivered / expected.sent)
            if error <= _TOLERANCE:
                break
        if count == len(cells):
            return [seen], [], []
        return [seen], [_corrected(self.modelled(cells[count:]), seen, expected)], [100 * error]


def _focus(network: Network) -> Bools:
    is_near = np.zeros(len(network.gateways_m), dtype=bool)
    if focus := network.scenario.focus:
        inside = np.linalg.norm(network.devices_m - focus.centre_m, axis=1) <= focus.radius_m
        is_near[network.best_gateway[inside]] = True
    return is_near


def run_mixed(
    network: Network, settings: Settings, seed: int, engine: Engine
) -> tuple[Tally, Levels]:
    scenario = network.scenario
    mixture = _Mixture(network, settings, seed, engine)
    if scenario.resolution == "analytic" and not mixture.model.is_applicable:
        raise InputError(f'the analytic models have no {_UNMODELLED}; use resolution = "auto"')
    is_focus = _focus(network)
    packet: list[Tally] = []
    if is_focus.any():
        packet.append(mixture.side_by_side(np.flatnonzero(is_focus), network.duration_s)[0])
    others = np.flatnonzero((mixture.rate_hz > 0) & ~is_focus)
    by_load = others[np.argsort(mixture.model.contention[others], kind="stable")]
    classes = [each for each in np.array_split(by_load, mixture.model.classes) if len(each)]
    analytic: list[Tally] = []
    errors: list[float] = []
    if scenario.resolution == "analytic":
        analytic = [mixture.modelled(cells) for cells in classes]
    else:
        shuffled = [np.random.default_rng(seed).permutation(cells) for cells in classes]
        for seen, modelled, error in on_threads(
            lambda c: mixture.checked(c, 1 / len(classes)), shuffled
        ):
            packet, analytic, errors = packet + seen, analytic + modelled, errors + error
    at_packet, at_analytic = (sum(t.devices for t in level) for level in (packet, analytic))
    known = replace(network, load_erlangs=mixture.model.load_erlangs)
    levels = Levels(
        at_packet, at_analytic, max(errors, default=None), scenario.radio.caution(known, settings)
    )
    return add_up(packet + analytic), levels
