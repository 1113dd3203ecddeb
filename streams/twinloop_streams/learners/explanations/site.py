"""All that is learned of a site: the evidence, and the explanations that are fitted to it."""

from collections.abc import Mapping

import numpy as np
from msgspec import Struct, field

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.parameters import Config
from twinloop_streams.learners.explanations.ensemble import Ensemble
from twinloop_streams.learners.explanations.experiments import Experiment, column, most_telling
from twinloop_streams.learners.explanations.rhythm import Batching, Series
from twinloop_streams.learners.explanations.statistics import STATISTICS

# A change of load is a step, and no part of a cycle, if it is this many times the usual change from
# one window to the next, and this share of the load.
_STEP_FACTOR, _STEP_SHARE = 6.0, 0.2
_LEAST_WINDOWS = 4
_MOST_STEPS = 2  # a load that keeps stepping, as with shifts of work, has a cycle after all
_STEP_MEMORY = 0.1  # steps are remembered this much longer than evidence is, as an exponent
_RATE_FADE = 0.9  # as the members' own rates fade
_LEAST_SLOW_LOSSES = 0.015  # warped: about a point, which drifting phases can cause by themselves


class Lesson(Struct, frozen=True):
    """How far the explanations are off, together, for one configuration of one experiment."""

    kpi: str
    situation: list[float]
    residual: float  # warped
    noise: float
    is_of_long_present: bool  # the latest windows' own residuals are of the same evidence


class Site(Struct, omit_defaults=True):
    """It is learned on a panel of a few whole cells, and taken to hold for the others."""

    experiments: list[Experiment] = []  # the present one first
    ensemble: Ensemble = field(default_factory=Ensemble)
    batching: Batching = field(default_factory=Batching)
    load: Series = field(default_factory=Series)  # packets a second, for each device
    lagging_load: float = 0.0  # the same, as late as the members' own rates follow it
    load_steps: float = 0.0
    suspects: list[str] = []
    latency_floor_ms: float | None = None  # what every latency has beyond the radio's least
    lessons: list[Lesson] = []
    unexplained: list[str] = []  # the statistics that no explanation comes near
    steps_owed: int = 0  # of the ensemble, before it has caught up with the evidence

    @property
    def has_slow_losses(self) -> bool:
        """Whether delivery rises and falls over many windows."""
        return any(each.delivery.predict() > _LEAST_SLOW_LOSSES for each in self.experiments)

    @property
    def phase(self) -> float:
        """Where in its cycle the site is now: from -1 when it is quietest, to 1."""
        if self.experiments and self.experiments[0].delivery.predict() > _LEAST_SLOW_LOSSES:
            return -self.experiments[0].delivery.phase
        return self.load.phase

    def load_factor(self, *, is_now: bool) -> float:
        """What the members' rates must be multiplied by, for the present or for the long run."""
        if not self.load.swing or not self.lagging_load:
            return 1.0
        return max((self.load.recent if is_now else self.load.mean) / self.lagging_load, 1e-3)

    def forget(self) -> None:
        """Drop the evidence, after the site has changed. The explanations are a fair start."""
        self.experiments, self.lessons, self.unexplained, self.suspects = [], [], [], []

    def observe(self, configs: Mapping[str, Config], sums: Floats, kept: float) -> bool:
        """Take one window of the panel. Returns whether it is of another experiment than the last.

        :param sums: a row of ``SUMS`` for each device of ``configs``
        :param kept: the share that the earlier windows still count for
        """
        packets, seconds = column(sums, "timed_packets"), column(sums, "timed_s")
        load_hz = float(packets.sum() / seconds.sum()) if seconds.any() else None
        if load_hz is not None:
            self._learn_load(load_hz, kept)
            self.batching.learn(list(configs), packets, seconds, kept)

        known = next((each for each in self.experiments if each.admits(configs)), None)
        present = known or Experiment.of(configs)
        present.add(configs, sums, kept)
        if load_hz is not None:
            present.load.learn(load_hz, kept)
        if column(sums, "packets_with_known_fate").any():
            present.delivery.learn(STATISTICS["delivery_pct"].of(sums.sum(axis=0)), kept)
        has_changed = not self.experiments or present is not self.experiments[0]
        others = [each for each in self.experiments if each is not present]
        self.experiments = most_telling(present, others)
        return has_changed

    def _learn_load(self, load_hz: float, kept: float) -> None:
        load = self.load
        self.load_steps *= kept**_STEP_MEMORY
        if load.windows >= _LEAST_WINDOWS:
            usual_step_hz = np.sqrt(2 * load.step_squares / load.windows)
            is_step = abs(load_hz - load.last) > max(
                _STEP_FACTOR * usual_step_hz, _STEP_SHARE * load.mean
            )
            if is_step and round(self.load_steps) < _MOST_STEPS:
                self.load_steps += 1
                self.load, self.batching = Series(), Batching()
                self.forget()
        self.load.learn(load_hz, kept)
        gain = (1 - _RATE_FADE) / (1 - _RATE_FADE**self.load.windows)
        self.lagging_load += gain * (load_hz - self.lagging_load)
