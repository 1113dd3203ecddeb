"""Simulating a network for just long enough, and pooling the runs device by device."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from twinloop_sim.arrays import Floats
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
_DETUNING = 0.04
_LEAST_PACKETS_EACH = 4  # in a run


@dataclass(frozen=True)
class Rates:
    """What each device is expected to do."""

    sent: Floats  # the simulated packets behind its figures
    delivery: Floats
    transmissions: Floats  # for each packet
    latency_ms: Floats  # NaN where nothing arrived
    power_mw: Floats
    state_shares: Floats
    latencies_ms: Floats  # of every packet of one run
    collisions: Collisions | None

    def kpis(self, packets: Floats, latencies: Floats, seconds: Floats, attempted: Floats) -> Kpis:
        """The KPIs of a group, with the devices weighed as the measurements weigh them."""
        latencies = np.where(np.isnan(self.latency_ms), 0.0, latencies)
        return {
            "delivery_pct": ratio(100 * self.delivery @ packets, packets.sum()),
            "latency_ms": ratio(np.nan_to_num(self.latency_ms) @ latencies, latencies.sum()),
            "power_mw": ratio(self.power_mw @ seconds, seconds.sum()),
            "transmissions_per_packet": ratio(self.transmissions @ attempted, attempted.sum()),
        }

    def kpis_of(self, chosen: Floats) -> Kpis:
        packets = chosen * self.sent
        return self.kpis(packets, packets * self.delivery, chosen, packets)


def pool(outcomes: list[Outcome]) -> Rates:
    def total(field: str) -> Floats:
        return np.sum([getattr(outcome, field) for outcome in outcomes], axis=0, dtype=float)

    sent, delivered, state_s = total("sent"), total("delivered"), total("state_s")
    seconds = state_s.sum(axis=1)

    def per_packet(counts: Floats) -> Floats:  # a device that sent nothing is taken as average
        return np.where(sent > 0, counts / np.maximum(sent, 1), counts.sum() / max(sent.sum(), 1))

    return Rates(
        sent=sent,
        delivery=per_packet(delivered),
        transmissions=per_packet(total("transmissions")),
        latency_ms=total("latency_sum_ms") / np.where(delivered > 0, delivered, np.nan),
        power_mw=1e3 * total("energy_j") / seconds,
        state_shares=state_s / seconds[:, None],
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


class Sampler:
    """Holds the packets of a few runs, so that whatever is compared meets the same ones."""

    def __init__(
        self, network: Network, seed: int, runs: int, duration_s: float, engine: Engine = run_fast
    ) -> None:
        seeds = [replication_seed(seed, run) for run in range(runs)]
        self._engine = engine
        self._sites = [replace(network, duration_s=duration_s, site_seed=seed) for seed in seeds]
        # Periodic senders that meet once meet again, so a run would hang on its phases. Rates that
        # are a little off sweep through all phases, and pairs of runs are off in opposite ways.
        detuning = np.random.default_rng([seed, 4]).uniform(-_DETUNING, _DETUNING, len(network))
        detuning *= runs % 2 == 0 and network.scenario.devices.arrivals == "periodic"
        self._traffic = [
            draw_traffic(
                replace(site, period_s=site.period_s / (1 + (-1) ** run * detuning)), site.site_seed
            )
            for run, site in enumerate(self._sites)
        ]

    @classmethod
    def of_size(cls, network: Network, seed: int, packets: float, runs: int = _RUNS) -> "Sampler":
        if len(network) >= _LARGE_FLEET or len(network) <= 2:
            runs = max(runs // _RUNS, 1)
        packets = max(packets / runs, _LEAST_PACKETS_EACH * len(network))
        return cls(network, seed, runs, min(packets / (1 / network.period_s).sum(), MAX_DURATION_S))

    def outcomes(self, settings: Settings, network: Network | None = None) -> Iterator[Outcome]:
        """``network`` stands in for the sampler's own, with the same devices and traffic."""
        for site, traffic in zip(self._sites, self._traffic, strict=True):
            if network is not None:
                site = replace(network, duration_s=site.duration_s, site_seed=site.site_seed)
            yield self._engine(site, settings, traffic)

    def rates(self, settings: Settings, network: Network | None = None) -> Rates:
        return pool(list(self.outcomes(settings, network)))
