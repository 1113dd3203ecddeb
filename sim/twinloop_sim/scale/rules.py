"""Local rules, which each device follows by itself, and the fleet-wide behaviour that emerges."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Engine
from twinloop_sim.engine.tally import Tally
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.radio.parameters import broken_order
from twinloop_sim.technologies.registry import built_in_rules

SNR_HISTORY = 20  # frames, as many as LoRaWAN servers keep for their ADR
_HIGHEST_SNR_DB = 11.0


@dataclass(frozen=True)
class Seen:
    """What each device knows after one step."""

    settings: dict[str, Floats]
    sent: Ints
    delivered: Ints
    transmissions: Ints
    best_snr_db: Floats  # of its last 20 frames that arrived; NaN if none did


Rule = Callable[[Seen, Mapping[str, float]], Mapping[str, Floats]]


def follow_rule(
    network: Network,
    settings: Settings,
    parameters: Mapping[str, float],
    seed: int,
    engine: Engine,
    own: Rule | None,
) -> Iterator[tuple[Tally, dict[str, float]]]:
    """Each step's tally and mean settings. A rule's values are kept within range."""
    scenario, random = network.scenario, np.random.default_rng([seed, 5])
    assert scenario.rule is not None
    built_in = {name: each.follow for name, each in built_in_rules().items()}
    rule = own or built_in.get(scenario.rule.name)
    if rule is None:
        raise InputError(
            f"{unknown('rule', scenario.rule.name, built_in)}; "
            "a rule of your own is passed to simulate() in Python"
        )
    now = {name: np.zeros(len(network)) + values for name, values in settings.items()}
    ranges = {
        name: (float(p.values[0]), float(p.values[-1])) for name, p in scenario.parameters.items()
    }
    for step in range(scenario.rule.steps):
        outcome = engine(network, now, draw_traffic(network, seed + step))
        yield outcome.tally(), {name: float(values.mean()) for name, values in now.items()}
        # The best of n draws lies at the n-th root of a uniform quantile.
        draws = np.where(outcome.delivered > 0, np.minimum(outcome.sent, SNR_HISTORY), np.nan)
        mean_db = now["tx_power_dbm"] - network.loss_db.min(axis=1) - scenario.hardware.noise_dbm
        best_db = mean_db + network.fading_db * ndtri(
            random.uniform(1e-9, 1, len(network)) ** (1 / draws)
        )
        seen = Seen(
            dict(now),
            outcome.sent,
            outcome.delivered,
            outcome.transmissions,
            np.minimum(best_db, _HIGHEST_SNR_DB),
        )
        for name, values in rule(seen, parameters).items():
            if name not in ranges:
                raise InputError(f"the rule set an {unknown('parameter', name, ranges)}")
            if np.size(values) not in (1, len(network)):
                raise InputError(
                    f"the rule gave {np.size(values)} values for {len(network)} devices"
                )
            now = now | {
                name: np.clip(np.rint(np.where(np.isnan(values), now[name], values)), *ranges[name])
            }
        if broken := broken_order(scenario.parameters, now):
            raise InputError(f"the rule set {broken[0]} above {broken[1]}")
