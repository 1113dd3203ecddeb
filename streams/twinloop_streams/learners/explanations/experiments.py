"""What a few devices did under each mixture of settings that the fleet has run."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct, field

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.parameters import Config
from twinloop_streams.learners.explanations.rhythm import Series

# The sums that are kept for each device, in this order. This layout is stored.
SUMS = (
    "timed_packets",
    "timed_s",
    "packets_with_known_fate",
    "delivered",
    "packets_with_known_tries",
    "transmissions",
    "metered_s",
    "energy_j",
    "latencies",
    "wait_sum",  # each latency beyond the least possible, as a multiple of that
    "late",  # the latencies that are long enough to be a second try
)
KEPT_EXPERIMENTS = 3
_ENOUGH_PACKETS = 10_000  # at one configuration; more add little, beside the simulator's own error


class Experiment(Struct):
    """One mixture of settings. The fleet's ordinary running is an experiment too."""

    configs: list[Config]
    config_of: dict[str, int]  # each device's place in ``configs``
    sums: dict[str, list[float]] = {}
    windows: float = 0.0
    load: Series = field(default_factory=Series)  # packets a second, for each device
    delivery: Series = field(default_factory=Series)  # warped
    slopes: dict[str, list[float]] = {}  # how each of its statistics follows each unknown

    @classmethod
    def of(cls, configs: Mapping[str, Config]) -> "Experiment":
        """A new one, from what each device runs."""
        distinct: list[Config] = []
        for config in configs.values():
            if config not in distinct:
                distinct.append(config)
        return cls(distinct, {name: distinct.index(config) for name, config in configs.items()})

    def admits(self, configs: Mapping[str, Config]) -> bool:
        """Whether its devices run what they ran in it, and any new one runs what others did."""
        return all(
            config == self.configs[self.config_of[name]]
            if name in self.config_of
            else config in self.configs
            for name, config in configs.items()
        )

    def add(self, configs: Mapping[str, Config], sums: Floats, kept: float) -> None:
        """Take one window, in which each device that is named has a row of ``SUMS``.

        :param kept: the share that the earlier windows still count for
        """
        total = (kept * self.table(list(configs)) + sums).round(6)
        self.config_of = {name: self.configs.index(config) for name, config in configs.items()}
        self.sums = dict(zip(configs, total.tolist(), strict=True))
        self.windows = kept * self.windows + 1

    def table(self, names: Sequence[str]) -> Floats:
        """A row of ``SUMS`` for each of these devices."""
        nothing = [0.0] * len(SUMS)
        return np.array([self.sums.get(name, nothing) for name in names])

    def packets_by_config(self) -> Counter[str]:
        """How many packets' fates it has seen under each configuration."""
        packets: Counter[str] = Counter()
        for name, sums in self.sums.items():
            config = self.configs[self.config_of[name]]
            count = sums[SUMS.index("packets_with_known_fate")]
            packets[str(sorted(config.items()))] += round(count)
        return packets


def column(table: Floats, name: str) -> Floats:
    """One of the ``SUMS``, from rows of them."""
    return table[..., SUMS.index(name)]


def most_telling(present: Experiment, others: Sequence[Experiment]) -> list[Experiment]:
    """The present experiment, and those others that show most of what it does not."""
    kept, seen = [present], present.packets_by_config()

    def novelty(experiment: Experiment) -> float:
        """The square root, because the first packets at a configuration tell the most."""
        return sum(
            min(seen[config] + packets, _ENOUGH_PACKETS) ** 0.5
            - min(seen[config], _ENOUGH_PACKETS) ** 0.5
            for config, packets in experiment.packets_by_config().items()
        )

    waiting = list(others)
    while waiting and len(kept) < KEPT_EXPERIMENTS:
        best = max(waiting, key=novelty)
        if not novelty(best):
            break
        kept.append(best)
        seen += best.packets_by_config()
        waiting = [each for each in waiting if each is not best]
    return kept
