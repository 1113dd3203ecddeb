"""When packets are created. Configurations that are compared get the very same packets."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records
from twinloop_sim.engine.habits import own_period_s, with_habits
from twinloop_sim.engine.network import Network
from twinloop_sim.scenario.model import check_packet_level

# A kernel's arrays are kept for reuse up to this size. A judgement, which trades memory for time.
_MOST_KEPT_PACKETS = 20_000
_RATE_SLACK = 1.05  # a twin detunes its rates after they have been checked
_TRAFFIC_STREAM = 2  # sets the traffic's random numbers apart from others that share their seed


@dataclass(frozen=True)
class Flow:
    """The packets of one direction, device by device, and in order of time for each."""

    first: Ints  # each device's first packet, and one past the last
    device: Ints
    created_us: Ints


@dataclass(frozen=True)
class Traffic:
    """The packets that one run offers, in both directions."""

    seed: int  # also seeds the backoffs, fading and bit errors
    uplink: Flow
    downlink: Flow
    _kept: dict[Network, tuple[Records, ...]] = field(default_factory=dict, repr=False)

    def fresh_copies(
        self, network: Network, build: Callable[[Network, "Traffic"], tuple[Records, ...]]
    ) -> tuple[Records, ...]:
        """Give a kernel its own copies of the arrays that ``build`` makes.

        The latest network's are kept, because in a sweep building them would cost more than a run.
        """
        if len(self.uplink.device) + len(self.downlink.device) > _MOST_KEPT_PACKETS:
            return build(network, self)
        arrays = self._kept.get(network)
        if arrays is None:
            arrays = build(network, self)
            self._kept.clear()
            self._kept[network] = arrays
        # Records are copied faster as plain bytes than field by field.
        return tuple(array.view(np.uint8).copy().view(array.dtype) for array in arrays)


def draw_traffic(network: Network, seed: int) -> Traffic:
    """Draw when each packet of a run is created. Refuses a network too large for packet level."""
    check_packet_level(len(network), network.frames / _RATE_SLACK)
    random = np.random.default_rng([seed, _TRAFFIC_STREAM])
    uplink = _draw_uplinks(network, random)
    downlink = _draw_downlinks(network, random)
    return Traffic(seed, uplink, downlink)


def _draw_uplinks(network: Network, random: np.random.Generator) -> Flow:
    if network.scenario.devices.arrivals == "poisson":
        flow = _poisson_flow(own_period_s(network), network.duration_s, random)
    else:
        flow = _regular_flow(network, random)
    effects = network.effects
    if not (effects.phases or effects.batches or effects.load_swing):
        return flow
    device, created_s = with_habits(flow.device, flow.created_us / 1e6, network, random)
    first, _ = _index_packets(np.bincount(device, minlength=len(network)))
    return Flow(first, device, (created_s * 1e6).astype(np.int64))


def _draw_downlinks(network: Network, random: np.random.Generator) -> Flow:
    downlink = network.scenario.downlink
    if downlink is None:
        nothing = np.zeros(0, np.int64)
        return Flow(np.zeros(len(network) + 1, np.int64), nothing, nothing)
    period_s = np.full(len(network), downlink.period_s)
    return _poisson_flow(period_s, network.duration_s, random)


def _index_packets(counts: Ints) -> tuple[Ints, Ints]:
    """A flow's ``first`` and ``device``, from how many packets each device has."""
    first = np.concatenate([[0], np.cumsum(counts)])
    device = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return first, device


def _poisson_flow(period_s: Floats, duration_s: float, random: np.random.Generator) -> Flow:
    """Given their number, Poisson times are running sums of gaps, scaled to fill the run."""
    counts = random.poisson(duration_s / period_s)
    first, device = _index_packets(counts)
    gaps = random.standard_exponential(len(device))
    final_gaps = random.standard_exponential(len(counts))  # from each last packet to the end
    sums = np.concatenate([[0.0], np.cumsum(gaps)])
    starts = sums[first[:-1]]
    spans = sums[first[1:]] - starts + final_gaps
    created_s = (sums[1:] - starts[device]) * (duration_s / spans)[device]
    return Flow(first, device, (created_s * 1e6).astype(np.int64))


def _regular_flow(network: Network, random: np.random.Generator) -> Flow:
    """One uplink in each period. Synchronized devices have neither a phase nor jitter."""
    devices = network.scenario.devices
    period_s = own_period_s(network)
    is_synchronized = devices.arrivals == "synchronized"
    phase_s = period_s * random.random(len(period_s))
    if is_synchronized:
        phase_s[:] = 0.0
    counts = np.ceil((network.duration_s - phase_s) / period_s).astype(np.int64)
    first, device = _index_packets(counts)
    periods = np.arange(len(device), dtype=float) - first[device]
    if not is_synchronized:
        periods += devices.jitter_pct / 100 * random.random(len(device))
    created_s = phase_s[device] + periods * period_s[device]
    return Flow(first, device, (created_s * 1e6).astype(np.int64))
