"""What every learner must do. Each case is a stream of evidence, and a question about it."""

from dataclasses import dataclass

import numpy as np
import pytest

from tests.support.lorawan import CHANNELS_HZ
from twinloop_sim.radio.hardware import packaged_hardware
from twinloop_sim.technologies.registry import technology_named
from twinloop_streams.learners.currents import Currents, Readings
from twinloop_streams.learners.drift import Drift
from twinloop_streams.learners.explanations.ensemble import Comparison, Ensemble, slopes_of
from twinloop_streams.learners.explanations.rhythm import Batching, Series
from twinloop_streams.learners.fidelity import Fidelity
from twinloop_streams.learners.forecast import Forecast
from twinloop_streams.learners.frame_links.link import Link
from twinloop_streams.learners.frame_links.noise import GatewayNoise
from twinloop_streams.learners.frame_links.observed import Surroundings
from twinloop_streams.learners.frame_links.record import LinkRecord
from twinloop_streams.learners.hops.evidence import Hop, Setting, Sums
from twinloop_streams.learners.hops.remainder import Remainder
from twinloop_streams.learners.interference import InterferenceBelief
from twinloop_streams.learners.links import Fading
from twinloop_streams.learners.offsets import Offsets, Residual
from twinloop_streams.learners.protocol import Learner, Saved
from twinloop_streams.learners.signal import Signal
from twinloop_streams.messages.device import Frame, Reception, Uplink

HARDWARE = packaged_hardware()["at86rf231"]
SHARES = np.array([[0.01, 0.0, 0.02, 0.0, 0.97]] * 5)
STEPS = 60


@dataclass
class Case:
    teach: object  # takes the learner, the step's number, and that step's random numbers
    ask: object
    truth: float
    tolerance: float


def teach_currents(learner, _, random):
    current_ma = 1.2 * SHARES @ HARDWARE.currents_ma * random.normal(1, 0.01, 5)
    learner.learn(HARDWARE, Readings(SHARES, current_ma, SHARES, np.full(5, np.nan)))


def teach_interference(learner, _, random):
    surprise = np.array([0.2 - learner.predict().loss + random.normal(0, 0.01)])
    learner.learn(
        technology_named("802.15.4").priors, surprise, np.array([[0, 1]]), np.ones(1) / 50
    )


def teach_noise(learner, _, random):
    for frequency_hz, noise_dbm in zip(CHANNELS_HZ, (-107, -117, -117), strict=False):
        learner.learn(Reception("g", random.normal(noise_dbm, 1), -10.0), frequency_hz)


def teach_link(learner, step, random):
    uplinks = [Uplink(0, [Reception("g", -115.0, snr)]) for snr in random.normal(0, 2, 20).tolist()]
    frames = [Frame(0, 600 * (20 * step + n), 0, 9, None, each) for n, each in enumerate(uplinks)]
    learner.add(frames, GatewayNoise(), usual_factor=9)
    learner.learn(Surroundings(GatewayNoise(), [], 14, 20), is_eager=False)


def teach_batching(learner, _, random):
    packets = 15 + 3 * np.repeat(random.poisson(5, 4), 5) * np.ones(20)
    learner.learn(list(map(str, range(20))), packets, np.full(20, 30.0), kept=1.0)


def teach_ensemble(learner, _, random):
    values = learner.predict(2)
    simulated = 2 * values[:, :1] + random.normal(0, 0.02, (len(values), 1))
    slopes = slopes_of(values, simulated)
    learner.learn(Comparison(["x"], np.array([2.0]), np.array([0.05]), simulated, slopes))


CASES = {
    Series: Case(
        lambda it, step, r: it.learn(5 + 2 * np.sin(step * np.pi / 15) + r.normal(0, 0.3), 1.0),
        Series.predict,
        2,
        0.2,
    ),
    Batching: Case(teach_batching, lambda it: it.predict()[1], 5, 2),
    Ensemble: Case(teach_ensemble, lambda it: np.median(it.predict(2)[:, 0]), 1, 0.05),
    Forecast: Case(lambda it, _, r: it.learn(r.normal(80, 2)), Forecast.predict, 80, 2),
    Signal: Case(lambda it, _, r: it.learn(r.normal(-90, 2)), Signal.predict, -90, 1),
    Fading: Case(
        lambda it, _, r: it.learn(10 * r.normal(0, 5, 9) ** 2, np.full(9, 10), np.full(9, 40)),
        Fading.predict,
        5,
        0.5,
    ),
    Fidelity: Case(lambda it, *_: it.learn(1.0, 2.0, covered=False), Fidelity.predict, 5, 0),
    Drift: Case(
        lambda it, step, r: it.learn("x", r.normal(3 * (step % STEPS > STEPS - 4), 1, 30)),
        lambda it: it.predict("x", np.zeros(30)),
        True,
        0,
    ),
    Offsets: Case(
        lambda it, step, r: it.learn("power_mw", Residual(step, [0.0], r.normal(0.1, 0.01), 0.01)),
        lambda it: it.predict("power_mw", np.zeros(1), STEPS)[0],
        0.1,
        0.02,
    ),
    Currents: Case(
        teach_currents,
        lambda it: SHARES[0] @ it.predict(HARDWARE).mean_ma,
        1.2 * SHARES[0] @ HARDWARE.currents_ma,
        0.01,
    ),
    InterferenceBelief: Case(teach_interference, lambda it: it.predict().loss, 0.2, 0.01),
    GatewayNoise: Case(teach_noise, lambda it: it.predict("g").get(CHANNELS_HZ[0]), 10, 1),
    Hop: Case(
        lambda it, _, r: it.learn(Setting(4, 1, 100, 102), Sums(int(r.binomial(30, 0.6)), 24)),
        Hop.predict,
        0.75,
        0.05,
    ),
    Remainder: Case(
        lambda it, _, r: it.learn([0.5], 1_000, int(r.binomial(1_000, 0.5)), 75.0),
        Remainder.predict,
        -np.pi / 12,
        0.01,
    ),
    Link: Case(teach_link, Link.predict, -14, 0.5),
}
every = pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)


def taught(learner, steps):
    for step in steps:
        CASES[type(learner)].teach(learner, step, np.random.default_rng(step))
    return learner


def test_every_learner_has_a_case():
    assert set(Saved.__subclasses__()) - {LinkRecord} | {Link} == set(CASES)


@every
def test_it_answers_without_evidence_and_then_finds_the_truth(kind):
    case, learner = CASES[kind], kind()
    assert isinstance(learner, Learner)
    assert case.ask(learner) != pytest.approx(case.truth, abs=case.tolerance)
    assert case.ask(taught(learner, range(STEPS))) == pytest.approx(case.truth, abs=case.tolerance)


@every
def test_asking_changes_nothing(kind):
    learner = taught(kind(), range(10))
    before = learner.save()
    CASES[kind].ask(learner)
    assert learner.save() == before


@every
def test_a_restored_learner_goes_on_as_the_one_that_was_saved(kind):
    learner = taught(kind(), range(20))
    restored = kind.restore(learner.save())
    assert taught(restored, range(20, 30)).save() == taught(learner, range(20, 30)).save()


@every
def test_its_state_stops_growing(kind):
    learner = taught(kind(), range(STEPS))
    size = len(learner.save())
    assert len(taught(learner, range(STEPS, 3 * STEPS)).save()) <= 1.2 * size + 20
