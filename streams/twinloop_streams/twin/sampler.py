"""Simulating a network for just long enough, and pooling the runs device by device."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.crowd import LEAST_SLICE_S
from twinloop_sim.engine.engines import replication_seed
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Collisions, Engine, Outcome
from twinloop_sim.engine.tally import ratio
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.kpis import Kpis
from twinloop_sim.limits import MAX_DURATION_S

_RUNS = 4  # each has its own guess at the links between devices
_LARGE_FLEET = 400  # devices, for which a quarter of the runs average well enough
_TINY_FLEET = 2  # devices, which have hardly any links between them to guess at
_DETUNING = 0.04  # of a device's rate; more sweeps the phases sooner, but distorts the load
_DETUNING_STREAM = 4  # keeps its random numbers apart from others of the same seed
_LEAST_PACKETS_EACH = 4  # in a run, so that a device of a large fleet still has figures of its own


@dataclass(frozen=True)
class Rates:
    """What each device is expected to do."""

    sent: Floats  # the simulated packets behind its figures
    delivery: Floats
    counted: Floats  # the share that its reports would count as delivered
    transmissions: Floats  # for each packet
    latency_ms: Floats  # NaN where nothing arrived
    power_mw: Floats
    state_shares: Floats
    seconds: Floats  # that were simulated
    latencies_ms: Floats  # of every packet of one run
    collisions: Collisions | None

    def as_reported(self) -> "Rates":
        """The same, with delivery as the devices' own reports count it."""
        return replace(self, delivery=self.counted)

    def kpis(self, packets: Floats, latencies: Floats, seconds: Floats, attempted: Floats) -> Kpis:
        """The KPIs of a group, with the devices weighed as the measurements weigh them.

        :param packets: each device's weight in the delivery
        :param latencies: its weight in the latency
        :param seconds: its weight in the power
        :param attempted: its weight in the transmissions for each packet
        """
        latencies = np.where(np.isnan(self.latency_ms), 0.0, latencies)
        return {
            "delivery_pct": ratio(100 * self.delivery @ packets, packets.sum()),
            "latency_ms": ratio(np.nan_to_num(self.latency_ms) @ latencies, latencies.sum()),
            "power_mw": ratio(self.power_mw @ seconds, seconds.sum()),
            "transmissions_per_packet": ratio(self.transmissions @ attempted, attempted.sum()),
        }

    def kpis_of(self, chosen: Floats) -> Kpis:
        """The KPIs of the devices for which ``chosen`` is 1, weighed by their simulated traffic."""
        packets = chosen * self.sent
        return self.kpis(packets, packets * self.delivery, chosen, packets)


def pool(outcomes: list[Outcome]) -> Rates:
    """Combine several runs of one network into each device's rates."""

    def total(field: str) -> Floats:
        return np.sum([getattr(outcome, field) for outcome in outcomes], axis=0, dtype=float)

    sent = total("sent")
    delivered = total("delivered")
    state_s = total("state_s")
    seconds = state_s.sum(axis=1)

    def per_packet(counts: Floats) -> Floats:
        average = counts.sum() / max(sent.sum(), 1)  # for a device that sent nothing
        return np.where(sent > 0, counts / np.maximum(sent, 1), average)

    return Rates(
        sent=sent,
        delivery=per_packet(delivered),
        counted=per_packet(total("counted")),
        transmissions=per_packet(total("transmissions")),
        latency_ms=total("latency_sum_ms") / np.where(delivered > 0, delivered, np.nan),
        power_mw=1e3 * total("energy_j") / seconds,
        state_shares=state_s / seconds[:, None],
        seconds=seconds,
        latencies_ms=outcomes[0].latencies_ms,
        collisions=_pool_collisions(outcomes),
    )


def _pool_collisions(outcomes: list[Outcome]) -> Collisions | None:
    counted = [outcome.collisions for outcome in outcomes if outcome.collisions]
    if not counted:
        return None
    return Collisions(
        audible=np.sum([each.audible for each in counted], axis=0),
        collided=np.sum([each.collided for each in counted], axis=0),
    )


def _detuning(network: Network, seed: int, runs: int) -> Floats:
    """The share by which each device's rate is raised in even runs, and lowered in odd ones.

    Periodic senders that meet once meet again, so a run would hang on its phases. Rates that are a
    little off sweep through all phases, and the errors of a pair of runs cancel.
    """
    if (runs % 2 and not network.rivals) or network.scenario.devices.arrivals != "periodic":
        return np.zeros(len(network))
    random = np.random.default_rng([seed, _DETUNING_STREAM])
    return random.uniform(-_DETUNING, _DETUNING, len(network))


def runs_for(network: Network) -> int:
    """Enough runs for a forecast, which must not hang on a few of the rival explanations."""
    return max(len(network.rivals), _RUNS)


class Sampler:
    """Holds the packets of a few runs, so that whatever is compared meets the same ones.

    Where the network has rival explanations, each run is of the next one.
    """

    def __init__(
        self, network: Network, seed: int, runs: int, duration_s: float, engine: Engine = run_fast
    ) -> None:
        seeds = [replication_seed(seed, run) for run in range(runs)]
        self._engine = engine
        if network.crowd > 1:
            duration_s = min(max(duration_s, network.crowd * LEAST_SLICE_S), MAX_DURATION_S)
        timed = replace(network, duration_s=duration_s)
        if rivals := network.rivals:
            self._sites = [
                timed.under(rivals[(seed * runs + run) % len(rivals)]) for run in range(runs)
            ]
        else:
            self._sites = [replace(timed, site_seed=each) for each in seeds]
        detuning = _detuning(network, seed, runs)
        self._traffic = []
        for run, site in enumerate(self._sites):
            sign = -1 if run % 2 else 1
            detuned = replace(site, period_s=site.period_s / (1 + sign * detuning))
            self._traffic.append(draw_traffic(detuned, seeds[run]))

    @classmethod
    def of_size(cls, network: Network, seed: int, packets: float, runs: int = _RUNS) -> "Sampler":
        """A sampler whose runs together hold about this many packets."""
        if len(network) >= _LARGE_FLEET or len(network) <= _TINY_FLEET:
            runs = max(runs // _RUNS, 1)
        packets_per_run = max(packets / runs, _LEAST_PACKETS_EACH * len(network))
        packets_per_s = (1 / network.period_s).sum()
        return cls(network, seed, runs, min(packets_per_run / packets_per_s, MAX_DURATION_S))

    def outcomes(self, settings: Settings, network: Network | None = None) -> Iterator[Outcome]:
        """Simulate each run under these settings.

        :param network: stands in for the sampler's own, and has the same devices and traffic
        """
        for site, traffic in zip(self._sites, self._traffic, strict=True):
            if network is not None:
                site = replace(network, duration_s=site.duration_s, site_seed=site.site_seed)
            yield self._engine(site, settings, traffic)

    def rates(self, settings: Settings, network: Network | None = None) -> Rates:
        """Simulate the runs as ``outcomes`` does, and pool them."""
        return pool(list(self.outcomes(settings, network)))
