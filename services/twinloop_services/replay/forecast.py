"""What a whole fleet should do in the long run, with today's settings and with the advised ones."""

from dataclasses import dataclass

from twinloop_services.controller.candidates import settings_with
from twinloop_sim.engine.network import Settings
from twinloop_sim.kpis import Intervals, Kpis
from twinloop_sim.radio.parameters import Config
from twinloop_streams.twin import effort, estimates, measured_answer, mesh_questions
from twinloop_streams.twin.sampler import Sampler, runs_for
from twinloop_streams.twin.twin import Twin

_PACKETS = 128_000  # as many as the controller checks its advice on
_FLATTERED = (
    "the forecast is made on the sample that the settings were chosen on, so the other devices "
    "may gain somewhat less"
)


@dataclass(frozen=True)
class Outlook:
    """A fleet's KPIs under one choice of settings, with their 90% intervals."""

    kpis: Kpis
    intervals: Intervals


@dataclass(frozen=True)
class Forecast:
    """What the advice should gain. Like a what-if, it takes outages to go on as they have."""

    today: Outlook
    advised: Outlook | None  # None if the advice is to change nothing
    cautions: list[str]


def can_predict(twin: Twin) -> bool:
    """Whether the twin has learned from at least one window, and could simulate the last."""
    return not twin.calibration.fault and "delivery_pct" in twin.calibration.fidelity


def _outlook(twin: Twin, sampler: Sampler, settings: Settings, *, changes_power: bool) -> Outlook:
    outcomes = list(sampler.outcomes(settings))
    estimate = measured_answer.with_measured_links(
        estimates.estimate_from(twin, outcomes), twin.network, settings, changes_power=changes_power
    )
    if twin.sample:
        estimate = effort.with_sampling_error(estimate, outcomes)
    return Outlook(estimate.kpis, estimate.intervals)


def _cautions(twin: Twin, settings: Settings, *, changes_power: bool) -> list[str]:
    network = twin.network
    cautions: list[str] = []
    if network.measured:
        cautions += measured_answer.cautions(
            network.measured, settings, changes_power=changes_power
        )
    if caution := twin.scenario.radio.caution(network, settings):
        cautions.append(caution)
    return [*cautions, *mesh_questions.cautions(twin, network, settings), *estimates.cautions(twin)]


def forecast_advice(twin: Twin, targets: dict[str, Config]) -> Forecast | None:
    """Simulate the fleet with and without the advice, on the same packets.

    Returns None if the twin has not learned enough to predict anything.

    :param targets: the values that change, for each device that has any
    """
    if not (twin.members and can_predict(twin)):
        return None
    sampler = Sampler.of_size(twin.network, 0, _PACKETS, runs_for(twin.network))
    today = _outlook(twin, sampler, twin.settings, changes_power=False)
    if not targets:
        return Forecast(today, None, _cautions(twin, twin.settings, changes_power=False))

    settings = settings_with(twin, targets)
    changes_power = any("tx_power_dbm" in target for target in targets.values())
    cautions = _cautions(twin, settings, changes_power=changes_power)
    if twin.sample:
        cautions.append(_FLATTERED)
    return Forecast(today, _outlook(twin, sampler, settings, changes_power=changes_power), cautions)
