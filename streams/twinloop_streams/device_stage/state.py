"""What the device stage keeps for a device, and what it tells the fleet stage."""

from operator import add, sub

from msgspec import Struct, field
from msgspec.structs import astuple

from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage.sequence import Boot
from twinloop_streams.learners.forecast import Forecast
from twinloop_streams.learners.signal import Signal
from twinloop_streams.messages.device import Ack, AgentClock, Report, Uplink


class Evidence(Struct, array_like=True, gc=False):
    """Sums to learn from. Any field of a report may be absent, so each sum has its own base."""

    reports: float = 0.0
    seconds: float = 0.0
    sent: float = 0.0
    paced: float = 0.0  # the packets sent in a known time,
    paced_s: float = 0.0  # and that time
    judged: float = 0.0  # the packets whose fate is known
    delivered: float = 0.0
    attempted: float = 0.0  # the packets whose transmissions are known
    transmissions: float = 0.0
    metered_s: float = 0.0
    energy_j: float = 0.0
    tx_s: float = 0.0
    rx_s: float = 0.0
    idle_s: float = 0.0
    sleep_s: float = 0.0
    latencies: float = 0.0
    latency_sum_ms: float = 0.0
    rssis: float = 0.0
    rssi_sum_dbm: float = 0.0
    snrs: float = 0.0
    snr_sum_db: float = 0.0
    spreads: float = 0.0  # pairs of successive levels,
    spread_sum_db2: float = 0.0  # and half their squared differences
    sized: float = 0.0  # the packets whose size is known
    payload_sum_bytes: float = 0.0
    transits: float = 0.0  # the reports with a believable time,
    transit_sum_ms: float = 0.0  # and how long after it they arrived

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(*map(add, astuple(self), astuple(other)))

    def __sub__(self, other: "Evidence") -> "Evidence":
        return Evidence(*map(sub, astuple(self), astuple(other)))


class Frame(Struct, array_like=True, gc=False):
    """A LoRaWAN frame that arrived."""

    counter: int
    time: float
    missed: int  # the frames just before it that never arrived
    spreading_factor: int | None
    tx_power_dbm: float | None  # only an agent reports it
    uplink: Uplink


class Totals(Struct, gc=False):
    """Over all boots."""

    reports: int = 0
    sent: int = 0
    delivered: int = 0
    missed: int = 0  # reports that never arrived
    duplicates: int = 0
    restarts: int = 0


class Profile(Struct, omit_defaults=True, gc=False):
    """What a device last said about itself."""

    config: Config = {}
    config_version: int = 0
    position_m: list[float] | None = None
    voltage_v: float | None = None
    largest_payload_bytes: float | None = None
    region: str | None = None
    simulated: bool = False
    adr: bool = False  # a LoRaWAN server may change its rate and power


class DeviceState(Struct, omit_defaults=True, gc=False):
    fleet: str
    device: str
    last_seen: float = 0.0
    boots: list[Boot] = []
    totals: Totals = field(default_factory=Totals)
    profile: Profile = field(default_factory=Profile)
    ack: Ack | None = None
    agent: AgentClock | None = None
    metered: Report | None = None  # the last with energy, if those between have had none
    flags: list[str] = []  # what was wrong with the newest report
    rssi: Signal = field(default_factory=Signal)
    snr: Signal = field(default_factory=Signal)
    delivery_pct: Forecast = field(default_factory=Forecast)
    power_mw: float | None = None  # in its last window
    latencies_ms: list[float] = []  # a few samples of the open window
    epoch: int = 0  # counts changes of configuration
    evidence: Evidence = field(default_factory=Evidence)  # of this epoch
    summarised: Evidence = field(default_factory=Evidence)  # as far as the last summary went
    summaries: int = 0
    frames: list[Frame] = []  # of the open window
    confirmed_share: float = 0.0  # of its recent frames


class Summary(Struct, frozen=True, gc=False):
    """Cumulative within an epoch, so a repeated or lost one does no harm."""

    fleet: str
    device: str
    number: int
    received: float
    epoch: int
    profile: Profile
    evidence: Evidence
    shifts: int  # of its signal level, so far
    latest: dict[str, float]  # the means of the window just closed, for history
    latencies_ms: list[float]  # a few of its samples
    frames: list[Frame] = []  # of that window alone
