"""When packets are created. Configurations that are compared get the very same packets."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records
from twinloop_sim.engine.network import Network
from twinloop_sim.scenario.model import check_packet_level

_MOST_KEPT_PACKETS = 20_000
_RATE_SLACK = 1.05  # a twin detunes its rates after they have been checked


@dataclass(frozen=True)
class Flow:
    """The packets of one direction, device by device, and in order of time for each."""

    first: Ints  # each device's first packet, and one past the last
    device: Ints
    created_us: Ints


@dataclass(frozen=True)
class Traffic:
    seed: int  # also seeds the backoffs, fading and bit errors
    uplink: Flow
    downlink: Flow
    _kept: dict[Network, tuple[Records, ...]] = field(default_factory=dict, repr=False)

    def fresh_copies(
        self, network: Network, build: Callable[[Network, "Traffic"], tuple[Records, ...]]
    ) -> tuple[Records, ...]:
        """Arrays for a kernel to work in. In a sweep, building them would cost more than a run."""
        if len(self.uplink.device) + len(self.downlink.device) > _MOST_KEPT_PACKETS:
            return build(network, self)
        if (arrays := self._kept.get(network)) is None:
            arrays = build(network, self)
            self._kept.clear()
            self._kept[network] = arrays
        return tuple(array.view(np.uint8).copy().view(array.dtype) for array in arrays)


def draw_traffic(network: Network, seed: int) -> Traffic:
    check_packet_level(len(network), network.frames / _RATE_SLACK)
    random = np.random.default_rng([seed, 2])
    scenario, duration_s = network.scenario, network.duration_s
    arrivals, jitter = scenario.devices.arrivals, scenario.devices.jitter_pct / 100
    uplink = _draw_flow(network.period_s, duration_s, arrivals, jitter, random)
    if scenario.downlink is None:
        nothing = np.zeros(0, np.int64)
        return Traffic(seed, uplink, Flow(np.zeros_like(uplink.first), nothing, nothing))
    period_s = np.full(len(network), scenario.downlink.period_s)
    return Traffic(seed, uplink, _draw_flow(period_s, duration_s, "poisson", 0.0, random))


def _draw_flow(
    period_s: Floats, duration_s: float, arrivals: str, jitter: float, random: np.random.Generator
) -> Flow:
    if arrivals == "poisson":
        counts = random.poisson(duration_s / period_s)
    else:
        phase_s = period_s * random.random(len(period_s)) * (arrivals == "periodic")
        counts = np.ceil((duration_s - phase_s) / period_s).astype(np.int64)
    first = np.concatenate([[0], np.cumsum(counts)])
    device = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    if arrivals == "poisson":
        # Given their number, Poisson times are running sums of gaps, scaled to fill the run.
        sums = np.concatenate([[0.0], np.cumsum(random.standard_exponential(len(device)))])
        span = sums[first[1:]] - sums[first[:-1]] + random.standard_exponential(len(counts))
        created_s = (sums[1:] - sums[first[:-1]][device]) * (duration_s / span)[device]
    else:
        periods = np.arange(len(device), dtype=float) - first[device]
        if arrivals == "periodic":
            periods += jitter * random.random(len(device))
        created_s = phase_s[device] + periods * period_s[device]
    return Flow(first, device, (created_s * 1e6).astype(np.int64))
