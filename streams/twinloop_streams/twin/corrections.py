"""The offset that is added to a simulated KPI, from the latest windows and from past rollouts."""

from dataclasses import replace

from twinloop_sim.arrays import Floats
from twinloop_streams.learners.offsets import PRIORS, Prior, Residual, offset_at
from twinloop_streams.twin.calibration import Calibration

# Where rival explanations hold what is not known of the site, this much is left for the
# simulator's own error: about a point of delivery.
_DELIVERY_BESIDE_RIVALS = Prior(everywhere=0.005, locally=0.012)
_MESH_MODEL_ERROR = 0.02  # warped: about a point and a half, since errors add up hop by hop
_INDEPENDENT_SPELLS = 3  # that the latest windows are taken to be a sample of
_NOISE_SCORE = 2.0  # a residual within this many of its own deviations may be mere noise


def offset_of(
    calibration: Calibration, kpi: str, situation: Floats, *, is_now: bool
) -> tuple[float, float]:
    """The offset at a situation and its standard deviation, on the warped scale."""
    site = calibration.site
    window = calibration.version + 1
    if not site.ensemble.steps:
        return calibration.offsets.predict(kpi, situation, window)

    lessons = [lesson for lesson in site.lessons if lesson.kpi == kpi]
    recent = calibration.offsets.residuals.get(kpi, [])
    has_cycle = site.has_slow_losses or site.load.swing
    is_young = not any(lesson.is_of_long_present for lesson in lessons)
    if lessons and not is_now and (has_cycle or is_young):
        recent = []  # they are of one part of a cycle, or of explanations that have since moved
    known = [
        Residual(window, lesson.situation, lesson.residual, lesson.noise)
        for lesson in lessons
        if not (recent and lesson.is_of_long_present)
    ]

    # The more has been left unexplained, the more may be wrong where nothing has been seen.
    prior = _DELIVERY_BESIDE_RIVALS if kpi == "delivery_pct" else PRIORS[kpi]
    shared = 0.0 if kpi == "delivery_pct" else _smallest([each.residual for each in lessons])
    surprises = [abs(each.residual - shared) - _NOISE_SCORE * each.noise for each in lessons]
    prior = replace(prior, locally=max([prior.locally, *surprises]))
    return offset_at(situation, window, [*recent, *known], prior)


def long_run_deviation(calibration: Calibration) -> float:
    """How far a mesh's delivery may be from its corrected estimate, on the warped scale.

    The more the latest windows stray from the links of the long run,
    the less the time that was seen says of the time to come.
    """
    residuals = calibration.offsets.residuals.get("delivery_pct", [])
    strays = [each.value**2 for each in residuals]
    stray_variance = sum(strays) / len(strays) if strays else PRIORS["delivery_pct"].locally ** 2
    return (_MESH_MODEL_ERROR**2 + stray_variance / _INDEPENDENT_SPELLS) ** 0.5


def _smallest(residuals: list[float]) -> float:
    """The residual nearest to zero, which a meter's or a board's own offset accounts for."""
    return min(residuals, key=abs, default=0.0)
