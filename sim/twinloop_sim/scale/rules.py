"""Local rules, which each device follows by itself, and the fleet-wide behaviour that emerges."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, islice

import numpy as np
from scipy.special import ndtri

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Engine, Outcome
from twinloop_sim.engine.tally import Tally
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.radio.parameters import broken_order
from twinloop_sim.technologies.registry import built_in_rules

SNR_HISTORY = 20  # frames, as many as LoRaWAN servers keep for their ADR
_HIGHEST_SNR_DB = 11.0  # that a typical gateway reports, however strong the signal
_SNR_STREAM = 5  # sets the draws of SNR apart from others that share their seed


@dataclass(frozen=True)
class Seen:
    """What each device knows after one step."""

    settings: dict[str, Floats]
    sent: Ints
    delivered: Ints
    transmissions: Ints
    best_snr_db: Floats  # of its last 20 frames that arrived; NaN if none did
    heard_at_setting: Ints | int = SNR_HISTORY  # frames that arrived since its settings changed
    highest: Mapping[str, float] = field(default_factory=dict)  # value of each parameter


Rule = Callable[[Seen, Mapping[str, float]], Mapping[str, Floats]]


def _find_rule(name: str) -> Rule:
    built_in = {key: each.follow for key, each in built_in_rules().items()}
    if name not in built_in:
        raise InputError(
            f"{unknown('rule', name, built_in)}; "
            "a rule of your own is passed to simulate() in Python"
        )
    return built_in[name]


def _draw_best_snr_db(
    network: Network, power_dbm: Floats, outcome: Outcome, random: np.random.Generator
) -> Floats:
    """Draw the best SNR among each device's latest frames. It is NaN where none arrived."""
    frames = np.where(outcome.delivered > 0, np.minimum(outcome.sent, SNR_HISTORY), np.nan)
    mean_db = power_dbm - network.loss_db.min(axis=1) - network.scenario.hardware.noise_dbm
    # The best of n draws lies at the n-th root of a uniform quantile.
    quantile = random.uniform(1e-9, 1, len(network)) ** (1 / frames)
    return np.minimum(mean_db + network.fading_db * ndtri(quantile), _HIGHEST_SNR_DB)


def _apply_changes(
    network: Network, settings: dict[str, Floats], changes: Mapping[str, Floats]
) -> dict[str, Floats]:
    """The settings after a rule's changes, rounded and kept in range. NaN changes nothing."""
    parameters = network.scenario.parameters
    changed = dict(settings)
    for name, values in changes.items():
        if name not in parameters:
            raise InputError(f"the rule set an {unknown('parameter', name, parameters)}")
        if np.size(values) not in (1, len(network)):
            raise InputError(f"the rule gave {np.size(values)} values for {len(network)} devices")
        allowed = parameters[name].values
        clipped = np.clip(np.rint(values), float(allowed[0]), float(allowed[-1]))
        changed[name] = np.where(np.isnan(values), settings[name], clipped)
    if broken := broken_order(parameters, changed):
        raise InputError(f"the rule set {broken[0]} above {broken[1]}")
    return changed


def follow_rule(
    network: Network,
    settings: Settings,
    parameters: Mapping[str, float],
    seed: int,
    engine: Engine,
    own: Rule | None,
) -> Iterator[tuple[Tally, dict[str, float]]]:
    """Run the scenario's rule step by step, and yield each step's tally and mean settings.

    :param settings: those of the first step.
    :param parameters: the rule's own, such as a margin.
    :param own: a rule to follow in place of the built-in one that the scenario names.
    """
    scenario = network.scenario
    assert scenario.rule is not None
    rule = own or _find_rule(scenario.rule.name)
    steps = outcomes_under(rule, network, settings, parameters, seed, engine)
    for outcome in islice(steps, scenario.rule.steps):
        means = {name: float(np.mean(values)) for name, values in outcome.settings.items()}
        yield outcome.tally(), means


def outcomes_under(
    rule: Rule,
    network: Network,
    settings: Settings,
    parameters: Mapping[str, float],
    seed: int,
    engine: Engine,
) -> Iterator[Outcome]:
    """One run after another, without end, with the rule changing the settings between them."""
    random = np.random.default_rng([seed, _SNR_STREAM])
    highest = {name: each.values[-1] for name, each in network.scenario.parameters.items()}
    current: dict[str, Floats] = {
        name: np.zeros(len(network)) + values for name, values in settings.items()
    }
    heard = np.zeros(len(network), dtype=int)
    for step in count():
        outcome = engine(network, current, draw_traffic(network, seed + step))
        yield outcome
        heard = heard + outcome.delivered
        seen = Seen(
            settings=dict(current),
            sent=outcome.sent,
            delivered=outcome.delivered,
            transmissions=outcome.transmissions,
            best_snr_db=_draw_best_snr_db(network, current["tx_power_dbm"], outcome, random),
            heard_at_setting=heard,
            highest=highest,
        )
        current = _apply_changes(network, current, rule(seen, parameters))
        heard = heard * np.all([current[name] == seen.settings[name] for name in current], axis=0)
