"""A sample of a fleet, simulated under the load of the whole.

Where all devices share the air, a sample alone would meet too few collisions. So its run is cut
into as many slices of time as there are devices for each sampled one, and the slices are run at
once, each by a copy of the device. The results are then put back into the one long run.
"""

from dataclasses import dataclass, replace

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records
from twinloop_sim.engine.kernel import SLEEP
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Collisions, Outcome
from twinloop_sim.engine.traffic import Flow, Traffic

# A shorter slice would have too much traffic near its ends, where there are fewer collisions.
LEAST_SLICE_S = 40.0
_SHIFT_STREAM = 13  # sets these random numbers apart from others that share their seed


def _restored(packets: Records, order: Ints) -> Records:
    restored = np.empty_like(packets)
    restored[order] = packets
    return restored


@dataclass(frozen=True)
class Crowd:
    """The copies that have a packet in their slice, and their traffic."""

    source: Ints  # for each copy, the sampled device
    traffic: Traffic
    _uplink_order: Ints
    _downlink_order: Ints

    @classmethod
    def of(cls, network: Network, traffic: Traffic) -> "Crowd":
        """Cut the traffic of a network that has a ``crowd`` into slices."""
        slices = int(np.ceil(network.crowd)) + 1  # jitter may carry a packet past the run's end
        slice_us = int(1e6 * network.duration_s / network.crowd) + 1
        flows = traffic.uplink, traffic.downlink
        keys = [
            flow.device.astype(np.int64) * slices
            + np.minimum(flow.created_us // slice_us, slices - 1)
            for flow in flows
        ]
        copies = np.unique(np.concatenate(keys))
        # Each copy is shifted around its slice, or the copies of a periodic device would meet.
        random = np.random.default_rng([traffic.seed, _SHIFT_STREAM])
        shifts_us = random.integers(slice_us, size=len(copies))
        folded, orders = [], []
        for flow, its_keys in zip(flows, keys, strict=True):
            copy = copies.searchsorted(its_keys)
            created_us = (flow.created_us + shifts_us[copy]) % slice_us
            order = np.lexsort([created_us, copy])
            first = copy[order].searchsorted(np.arange(len(copies) + 1))
            folded.append(Flow(first, copy[order], created_us[order]))
            orders.append(order)
        return cls(copies // slices, Traffic(traffic.seed, folded[0], folded[1]), *orders)

    def gathered(
        self, outcome: Outcome, network: Network, settings: Settings, traffic: Traffic
    ) -> Outcome:
        """The copies' outcome, as that of the sample's own network and traffic."""

        def summed(values: Floats | Ints) -> Floats:
            return np.bincount(self.source, values, len(network)).astype(float)

        awake_s = np.column_stack([summed(each) for each in outcome.state_s[:, :SLEEP].T])
        asleep_s = np.maximum(network.duration_s - awake_s.sum(axis=1), 0.0)
        collisions = outcome.collisions and Collisions(
            summed(outcome.collisions.audible).astype(int),
            summed(outcome.collisions.collided).astype(int),
        )
        return replace(
            outcome,
            network=network,
            settings=settings,
            traffic=traffic,
            uplink=_restored(outcome.uplink, self._uplink_order),
            downlink=_restored(outcome.downlink, self._downlink_order),
            transmissions=summed(outcome.transmissions).astype(int),
            state_s=np.column_stack([awake_s, asleep_s]),
            collisions=collisions,
        )
