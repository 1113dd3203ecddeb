"""What the device stage keeps for a device, and what it tells the fleet stage."""

from operator import add, attrgetter, sub

from msgspec import Struct, field

from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage.sequence import Boot
from twinloop_streams.learners.forecast import Forecast
from twinloop_streams.learners.signal import Signal
from twinloop_streams.messages.device import Ack, AgentClock, Command, Frame, Report


class Evidence(Struct, array_like=True, gc=False):
    """Sums to learn from. Any field of a report may be absent, so each sum has its own base."""

    reports: float = 0.0
    seconds: float = 0.0
    sent: float = 0.0
    timed_packets: float = 0.0  # the packets sent in a known time,
    timed_s: float = 0.0  # and that time
    packets_with_known_fate: float = 0.0
    delivered: float = 0.0
    packets_with_known_tries: float = 0.0
    transmissions: float = 0.0
    metered_s: float = 0.0
    energy_j: float = 0.0
    tx_s: float = 0.0
    rx_s: float = 0.0
    idle_s: float = 0.0
    sleep_s: float = 0.0
    latencies: float = 0.0
    latency_sum_ms: float = 0.0
    rssi_samples: float = 0.0
    rssi_sum_dbm: float = 0.0
    snr_samples: float = 0.0
    snr_sum_db: float = 0.0
    level_pairs: float = 0.0  # pairs of successive levels,
    spread_sum_db2: float = 0.0  # and half their squared differences
    packets_with_known_size: float = 0.0
    payload_sum_bytes: float = 0.0
    timed_reports: float = 0.0  # the reports with a believable time,
    transit_sum_ms: float = 0.0  # and how long after it they arrived
    hop_sent: float = 0.0
    hop_acked: float = 0.0

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(*map(add, values_of(self), values_of(other)))

    def __sub__(self, other: "Evidence") -> "Evidence":
        return Evidence(*map(sub, values_of(self), values_of(other)))


values_of = attrgetter(*Evidence.__struct_fields__)  # four times as quick as msgspec's astuple


class Totals(Struct, gc=False):
    """A device's counts over all of its boots."""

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
    has_agent: bool = False  # it has sent a message of our agent through its LoRaWAN server
    obstacle: str | None = None  # as its server has told
    has_unknown_rate: bool = False  # its last frame was not LoRa
    is_counter_stuck: bool = False
    lacks: list[str] | None = None  # the fields to learn from, that none of its reports has had
    parent: str | int | None = None
    former_parent: str | int | None = None
    address: str | int | None = None


class DeviceState(Struct, omit_defaults=True, gc=False):
    """All that the device stage remembers of one device."""

    fleet: str
    device: str
    last_seen: float = 0.0
    last_news: float = 0.0  # when its newest report came; a repeat does not count
    clock_offset_s: float = 0.0  # by which its clock is ahead, if that is flagged
    boots: list[Boot] = []
    totals: Totals = field(default_factory=Totals)
    profile: Profile = field(default_factory=Profile)
    ack: Ack | None = None
    awaited: Command | None = None  # its version is taken on once a report shows its values
    agent: AgentClock | None = None
    metered: Report | None = None  # the last report with energy, if those since have had none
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
    name: str | None = None  # these three are as its server has told
    battery_pct: float | None = None
    downlink_problem: str | None = None
    checksums: list[int] = []  # of the first and the latest reports of a boot that has no numbers
    history: bytes = b""  # its latest windows, as ``device_stage.history`` packs them


class Summary(Struct, frozen=True, gc=False):
    """What the device stage tells the fleet stage when a device's window closes.

    Its evidence is cumulative within an epoch, so a repeated or lost summary does no harm.
    """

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
    is_retired: bool = False  # the device has been removed, and nothing else here counts
