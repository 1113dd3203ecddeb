"""What is known about a fleet, as the log stores it."""

from typing import Any

from msgspec import Struct, field

from twinloop_sim.engine.tally import ratio
from twinloop_sim.kpis import Intervals, Kpis
from twinloop_sim.radio.learned_loss import LossModel
from twinloop_streams.device_stage.state import Evidence, Summary
from twinloop_streams.learners.currents import Currents
from twinloop_streams.learners.drift import Drift
from twinloop_streams.learners.explanations.site import Site
from twinloop_streams.learners.fidelity import Fidelity
from twinloop_streams.learners.frame_links.link import Link
from twinloop_streams.learners.frame_links.noise import GatewayNoise
from twinloop_streams.learners.frame_links.outages import Outage
from twinloop_streams.learners.hops.evidence import Hop
from twinloop_streams.learners.hops.remainder import Remainder
from twinloop_streams.learners.interference import InterferenceBelief
from twinloop_streams.learners.links import PRIOR_VARIANCE_DB2, Fading
from twinloop_streams.learners.offsets import Offsets
from twinloop_streams.messages.device import Abilities, Frame

# A run of perfect windows says nothing of how an imperfect one would scatter.
_LEAST_DELIVERY_DISPERSION = 0.25
# The noise of a window if its packets were independent. ``Fidelity.dispersion`` learns the rest.
_DELIVERY_VARIANCE = 0.5  # 1 / 4 on the arcsine scale, doubled since a collision takes two packets
_LATENCY_VARIATION = 0.7  # one latency's standard deviation, as a share of the mean
_POWER_VARIANCE = 0.25  # one packet's, in the logarithm of the power
_LEAST_POWER_PACKETS = 25  # this caps the noise of the power at about 10%
_LEAST_POWER_NOISE = 0.002  # what no number of packets averages away


class FleetDefinition(Struct, frozen=True):
    """What was stated about a fleet, as opposed to learned."""

    name: str
    scenario: dict[str, Any] | None = None  # None: work it out from the telemetry
    control: dict[str, Any] = {}
    abilities: Abilities = Abilities()  # of its connector
    # What its server has told: the latitude and longitude of (0, 0), and its gateways' places.
    origin: tuple[float, float] | None = None
    gateways_m: dict[str, tuple[float, float, float]] = {}
    goals: dict[str, str] = {}  # for the scenario that is worked out, in a scenario's form


class Member(Struct, omit_defaults=True, gc=False):
    """A device, as the fleet stage knows it."""

    summary: Summary
    pending: Evidence | None = None  # of the open window
    window_s: float = 0.0  # how long its windows take
    last_window_s: float = 0.0
    packets: float = 0.0  # these two fade, and their ratio is its rate
    seconds: float = 0.0
    payload_bytes: float | None = None
    loss_db: float | None = None  # to its best gateway
    loss_variance_db2: float = PRIOR_VARIANCE_DB2
    shifts: int = 0  # of its signal level, that the loss has been reopened for
    current_ratio: float = 1.0  # what it draws, over what the pooled currents say
    last_reading: list[float] | None = None  # the shares of time, then the mean current
    frames: list[Frame] = []  # of the open window
    link: Link | None = None  # learned from its frames
    arrival_s: float = 0.0  # how long its open window took to arrive, by our clock
    changed_in: int | None = None  # the window in which its configuration last changed
    nonsense: dict[str, str] = {}  # the fields that it reports wrongly, each with what is wrong
    sane_windows: int = 0  # in a row, since it last reported nonsense
    hops: list[Hop] = []  # in a mesh, its links to its latest parents, the present one first
    # The calibration's version when ``pending`` was stored. A window that has closed since has
    # taken it, although the member was not stored again for that.
    pending_in: int | None = None

    @property
    def name(self) -> str:
        return self.summary.device

    @property
    def is_simulated(self) -> bool:
        return self.summary.profile.simulated

    @property
    def has_known_margin(self) -> bool:
        """Whether it is known how far its signal is above what can be received."""
        return self.link.has_levels if self.link else self.loss_db is not None

    @property
    def is_heard_by_frame(self) -> bool:
        """Whether a network server passes on each of its frames, and not only its counters."""
        return self.summary.profile.region is not None


class Sample(Struct):
    """The members on which a large fleet is learned and simulated."""

    places_m: dict[str, tuple[float, float, float]]  # of each of them, by name
    devices: int  # in the fleet now
    chosen_among: int  # and when the sample was taken
    assumed_power_dbm: float  # of a device that does not report its own
    gaps: dict[str, float] = {}  # by how much each KPI of the fleet exceeds the sample's, warped


class Calibration(Struct, omit_defaults=True):
    """What has been learned about a fleet as a whole."""

    fleet: str
    basis: str = ""  # the hardware profile that it refines
    version: int = 0  # the number of the last window learned from
    time: float = 0.0
    fading: Fading = field(default_factory=Fading)
    path_loss: LossModel | None = None
    currents: Currents = field(default_factory=Currents)
    interference: InterferenceBelief = field(default_factory=InterferenceBelief)
    offsets: Offsets = field(default_factory=Offsets)
    transit_ms: float | None = None  # from a report's own time to its arrival here
    drift: Drift = field(default_factory=Drift)
    drifted_at: int = 0  # the window, or 0
    drifts: int = 0
    fidelity: dict[str, Fidelity] = {}
    fault: str | None = None  # why the last window could not be simulated
    noise_by_gateway: GatewayNoise = field(default_factory=GatewayNoise)
    outages: list[Outage] = []
    site: Site = field(default_factory=Site)
    sensing_db: float = 0.0  # of a mesh, as ``Effects`` has it
    remainder: Remainder = field(default_factory=Remainder)  # of a mesh
    sample: Sample | None = None

    def noise(self, kpi: str, evidence: Evidence) -> float:
        """How much this fleet's measurements scatter, on the scale of ``offsets.warp``."""
        dispersion = self.fidelity[kpi].dispersion if kpi in self.fidelity else 1.0
        least = _LEAST_DELIVERY_DISPERSION if kpi == "delivery_pct" else 0.0
        return sampling_noise(kpi, evidence) * max(dispersion, least) ** 0.5


class Cohort(Struct, frozen=True):
    """The devices of a window that run the same configuration version."""

    config_version: int
    devices: int
    evidence: Evidence


class Window(Struct, frozen=True):
    """One look at the fleet, with what the twin predicted before it learned from it."""

    number: int
    time: float
    cohorts: list[Cohort]
    observed: Kpis
    predicted: Kpis
    intervals: Intervals
    uncalibrated: Kpis
    drift: list[str]  # the measures that moved

    @property
    def evidence(self) -> Evidence:
        """The evidence of all cohorts together."""
        return sum((cohort.evidence for cohort in self.cohorts), Evidence())


def observed_kpis(evidence: Evidence) -> Kpis:
    """The KPIs that the evidence shows, with None for those that it says nothing about.

    >>> kpis = observed_kpis(Evidence(packets_with_known_fate=40, delivered=30))
    >>> kpis["delivery_pct"], kpis["power_mw"]
    (75.0, None)
    """
    packets = evidence.packets_with_known_fate
    # A packet may be sent in one window and delivered in the next.
    delivered = min(max(evidence.delivered, 0), packets)
    packets_with_known_tries = evidence.packets_with_known_tries
    return {
        "delivery_pct": ratio(100 * delivered, packets),
        "latency_ms": ratio(evidence.latency_sum_ms, evidence.latencies),
        "power_mw": ratio(1e3 * evidence.energy_j, evidence.metered_s),
        "transmissions_per_packet": ratio(evidence.transmissions, packets_with_known_tries),
    }


def sampling_noise(kpi: str, evidence: Evidence) -> float:
    """Standard deviation of a KPI if packets were independent, on the scale of ``offsets.warp``."""
    if kpi == "delivery_pct":
        return float((_DELIVERY_VARIANCE / max(evidence.packets_with_known_fate, 1)) ** 0.5)
    if kpi == "latency_ms":
        return float(_LATENCY_VARIATION / max(evidence.latencies, 1) ** 0.5)
    packets = max(evidence.sent, _LEAST_POWER_PACKETS)
    return float((_LEAST_POWER_NOISE**2 + _POWER_VARIANCE / packets) ** 0.5)
