"""Mixed resolution: analytic cells, checked and corrected by cells that run packet by packet.

Cells fall into classes by load. A few of each run at packet level, as does the region of interest.
A class whose model proves wrong gets more of them, and whatever remains analytic takes its class's
measured correction.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from twinloop_sim.arrays import Bools, Ints
from twinloop_sim.engine.estimate import Levels, on_threads
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Engine
from twinloop_sim.engine.tally import MAXIMA, SUMS, Tally, add_up
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.limits import MAX_DEVICES
from twinloop_sim.radio.links import nearest_gateways
from twinloop_sim.scale.parts import relinked, settings_of, subnetwork
from twinloop_sim.scale.steady import tally_of

# The frames that a check may simulate, over all classes: at first, and again where the model erred.
# These and the next three are judgements, which trade accuracy against time.
_LOOKS = (150_000, 450_000)
_FEWEST_PERIODS = 3  # that a check lasts, of the device that sends least often
_MOST_PERIODS = 25
_TOLERANCE = 0.01  # a larger error in the share delivered gets the second check

_LINKS_STREAM = 8  # sets a patch's random links apart from other draws that share their seed
_UNMODELLED = "downlinks, fragments, synchronized or confirmed traffic"


@dataclass
class _Results:
    """The tallies of some cells, by the level of detail that each came from."""

    packet: list[Tally] = field(default_factory=list)
    analytic: list[Tally] = field(default_factory=list)
    errors_pct: list[float] = field(default_factory=list)  # the model's, in points of delivery

    def extend(self, other: "_Results") -> None:
        """Add the results of other cells."""
        self.packet += other.packet
        self.analytic += other.analytic
        self.errors_pct += other.errors_pct


def _corrected(tally: Tally, simulated: Tally, expected: Tally) -> Tally:
    """Scale each sum of a modelled tally by what a check simulated over what the model expected."""
    sums = {}
    for name in SUMS:
        simulated_sum = getattr(simulated, name)
        expected_sum = getattr(expected, name)
        if expected_sum:
            sums[name] = getattr(tally, name) * simulated_sum / expected_sum
        else:  # the model has nothing to correct, so the check stands for every device
            sums[name] = simulated_sum * tally.devices / simulated.devices
    # No more can be delivered than was sent.
    possible_share = min(sums["sent"] / (sums["delivered"] or 1.0), 1.0)
    for name in ("delivered", "delivered_bytes", "latency_sum_ms", "backhaul_sum_ms"):
        sums[name] *= possible_share
    return replace(tally, **sums, latencies_ms=simulated.latencies_ms)


class _Mixture:
    """One run of a network, any of whose cells can be modelled or simulated."""

    def __init__(self, network: Network, settings: Settings, seed: int, engine: Engine) -> None:
        self._network = network
        self._settings = settings
        self._seed = seed
        self._engine = engine
        self.model = network.scenario.radio.analytic_model(network, settings, seed)
        cells = len(network.gateways_m)
        self.rate_hz = np.bincount(network.best_gateway, 1 / network.period_s, cells)
        self._halo = self.model.halo_cells

    def _devices_in(self, cells: Ints) -> Ints:
        chosen = np.zeros(len(self.rate_hz), dtype=bool)
        chosen[cells] = True
        return np.flatnonzero(chosen[self._network.best_gateway])

    def _with_halo(self, cells: Ints) -> Ints:
        """The cells, and the neighbours that must run with them for them to be right."""
        gateways_m = self._network.gateways_m
        if self._halo == 1:
            return cells
        return np.union1d(cells, nearest_gateways(gateways_m[cells], gateways_m, self._halo))

    def modelled(self, cells: Ints) -> Tally:
        """What the analytic model says of these cells."""
        devices = self._devices_in(cells)
        return tally_of(self._network, self._settings, devices, self.model.of(devices))

    def _patch_of(self, devices: Ints) -> Network:
        """These devices as a network to simulate, whose gateways bear the load of the rest."""
        if len(devices) > MAX_DEVICES:
            raise LimitError(
                f"the cells to run packet by packet hold {len(devices):,} devices with their "
                f"neighbours, and the limit is {MAX_DEVICES:,}"
            )
        random = np.random.default_rng([self._seed, _LINKS_STREAM])
        patch = relinked(subnetwork(self._network, devices), random)
        if len(devices) < len(self._network):
            patch = replace(patch, load_erlangs=self.model.load_erlangs)
        return patch

    def side_by_side(self, cells: Ints, duration_s: float) -> tuple[Tally, Tally]:
        """Tally the cells twice: simulated for ``duration_s``, and modelled.

        The first is scaled up to the network's duration. Both are of the same patch, so that what
        lies beyond it is not held against the model.
        """
        network = self._network
        devices = self._devices_in(self._with_halo(cells))
        patch = self._patch_of(devices)
        settings = settings_of(self._settings, devices)
        is_inner = np.isin(network.best_gateway[devices], cells)

        shortened = replace(patch, duration_s=duration_s)
        outcome = self._engine(shortened, settings, draw_traffic(shortened, self._seed))
        simulated = outcome.tally(is_inner)
        scale = network.duration_s / duration_s
        sums = {name: getattr(simulated, name) * scale for name in (*SUMS, *MAXIMA)}

        inner = np.flatnonzero(is_inner)
        model = patch.scenario.radio.analytic_model(patch, settings, self._seed)
        return replace(simulated, **sums), tally_of(patch, settings, inner, model.of(inner))

    def _size_of_check(self, cells: Ints, frames: float) -> tuple[int, float]:
        """How many of the cells these frames pay for, and for how long."""
        network = self._network
        period_s = network.period_s.max()
        shortest_s = min(_FEWEST_PERIODS * period_s, network.duration_s)
        longest_s = min(_MOST_PERIODS * period_s, network.duration_s)
        rates_hz = np.minimum(np.cumsum(self.rate_hz[cells]) * self._halo, self.rate_hz.sum())
        count = max(int(rates_hz.searchsorted(frames / longest_s)), 1)
        if self._halo == len(self.rate_hz):  # the others run anyway
            count = len(cells)
        return count, float(np.clip(frames / rates_hz[count - 1], shortest_s, longest_s))

    def checked(self, cells: Ints, share: float) -> _Results:
        """Simulate the first cells of one class, and correct the model of the rest by them.

        :param share: of the frames that all the checks together may simulate.
        """
        smallest_patch = self._devices_in(self._with_halo(cells[:1]))
        if len(smallest_patch) > self.model.largest_check and self.model.is_applicable:
            return _Results(analytic=[self.modelled(cells)])
        for frames in _LOOKS:
            count, duration_s = self._size_of_check(cells, share * frames)
            simulated, expected = self.side_by_side(cells[:count], duration_s)
            delivery = simulated.delivered / max(simulated.sent, 1)
            error = abs(delivery - expected.delivered / expected.sent)
            if error <= _TOLERANCE:
                break
        if count == len(cells):
            return _Results(packet=[simulated])
        rest = _corrected(self.modelled(cells[count:]), simulated, expected)
        return _Results(packet=[simulated], analytic=[rest], errors_pct=[100 * error])

    def classes_by_load(self, is_excluded: Bools) -> list[Ints]:
        """Divide the cells that have devices into classes, from the least contention up."""
        cells = np.flatnonzero((self.rate_hz > 0) & ~is_excluded)
        by_load = cells[np.argsort(self.model.contention[cells], kind="stable")]
        return [each for each in np.array_split(by_load, self.model.classes) if len(each)]


def _cells_in_focus(network: Network) -> Bools:
    """Which cells have a device in the scenario's region of interest."""
    is_near = np.zeros(len(network.gateways_m), dtype=bool)
    if focus := network.scenario.focus:
        inside = np.linalg.norm(network.devices_m - focus.centre_m, axis=1) <= focus.radius_m
        is_near[network.best_gateway[inside]] = True
    return is_near


def run_mixed(
    network: Network, settings: Settings, seed: int, engine: Engine
) -> tuple[Tally, Levels]:
    """Run a network at mixed resolution. Returns its tally, and how much each level stood for."""
    scenario = network.scenario
    mixture = _Mixture(network, settings, seed, engine)
    if scenario.resolution == "analytic" and not mixture.model.is_applicable:
        raise InputError(f'the analytic models have no {_UNMODELLED}; use resolution = "auto"')

    results = _Results()
    is_in_focus = _cells_in_focus(network)
    if is_in_focus.any():
        simulated, _ = mixture.side_by_side(np.flatnonzero(is_in_focus), network.duration_s)
        results.packet.append(simulated)

    classes = mixture.classes_by_load(is_excluded=is_in_focus)
    if scenario.resolution == "analytic":
        results.analytic = [mixture.modelled(cells) for cells in classes]
    else:
        shuffled = [np.random.default_rng(seed).permutation(cells) for cells in classes]
        for checked in on_threads(lambda cells: mixture.checked(cells, 1 / len(classes)), shuffled):
            results.extend(checked)

    with_known_load = replace(network, load_erlangs=mixture.model.load_erlangs)
    levels = Levels(
        packet=sum(tally.devices for tally in results.packet),
        analytic=sum(tally.devices for tally in results.analytic),
        analytic_error_pct=max(results.errors_pct, default=None),
        caution=scenario.radio.caution(with_known_load, settings),
    )
    return add_up(results.packet + results.analytic), levels
