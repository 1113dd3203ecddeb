"""The three messages of a device: ``up``, ``cmd`` and ``ack``."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from twinloop_streams.limits import MAX_CONFIG_KEYS, MAX_LATENCY_SAMPLES, MAX_NAME_CHARACTERS

# The bounds lie far beyond any real value. They keep sums and squares finite.
Count = Annotated[int, Meta(ge=0, le=2**53)]  # a float holds every whole number up to this
Amount = Annotated[float, Meta(ge=0, le=1e12)]
Coordinate = Annotated[float, Meta(ge=-1e7, le=1e7)]
Milliseconds = Annotated[float, Meta(ge=-1e13, le=1e13)]
ReportedConfig = Annotated[dict[str, Any], Meta(max_length=MAX_CONFIG_KEYS)]
NodeName = (
    Annotated[str, Meta(max_length=MAX_NAME_CHARACTERS)] | Annotated[int, Meta(ge=-1, le=2**53)]
)
LatencySamples = Annotated[list[Milliseconds], Meta(max_length=MAX_LATENCY_SAMPLES)]


class StateSeconds(Struct, frozen=True, gc=False):
    """The time since boot that the radio has spent in each state."""

    tx: Amount = 0.0
    rx: Amount = 0.0
    idle: Amount = 0.0
    sleep: Amount = 0.0


class Report(Struct, frozen=True, omit_defaults=True, gc=False):
    """The ``up`` message: a device's counters, samples and settings.

    Counters run from boot, so a lost report loses nothing and is never taken for radio loss.
    """

    boot: Annotated[str, Meta(max_length=MAX_NAME_CHARACTERS)] | Count
    seq: Count
    time: Annotated[float, Meta(ge=-1e19, le=1e19)] | None = None
    uptime_s: Amount | None = None
    sent: Count | None = None
    delivered: Count | None = None
    transmissions: Count | None = None
    energy_j: Amount | None = None
    state_s: StateSeconds | None = None
    voltage_v: Annotated[float, Meta(ge=0, le=1_000)] | None = None
    latency_ms: LatencySamples | Milliseconds | None = None
    rssi_dbm: Annotated[float, Meta(ge=-200, le=50)] | None = None
    snr_db: Annotated[float, Meta(ge=-100, le=150)] | None = None
    position_m: Annotated[list[Coordinate], Meta(min_length=2, max_length=3)] | None = None
    payload_bytes: Annotated[float, Meta(ge=0, le=2_047)] | None = None
    config: ReportedConfig | None = None
    config_version: Count | None = None
    simulated: bool = False  # it counts in the fleet, but nothing is ever learned from it
    # In a mesh: the name or the address of the node that it sends to, and its own address.
    parent: NodeName | None = None
    address: NodeName | None = None
    # The packets that it has sent to a parent, its own and others', and those acknowledged.
    hop_sent: Count | None = None
    hop_acked: Count | None = None


class Command(Struct, frozen=True, omit_defaults=True):
    """The ``cmd`` message: settings for a device to apply.

    With ``revert_after_s`` the change is on trial. A later command without it confirms it.
    """

    version: Count
    config: dict[str, bool | int | float]
    expires: int | None = None
    revert_after_s: int | None = None


class Ack(Struct, frozen=True, omit_defaults=True):
    """The ``ack`` message: a device's answer to a command."""

    version: Count
    status: Annotated[str, Meta(max_length=MAX_NAME_CHARACTERS)]  # all but "applied" are refusals
    config: ReportedConfig | None = None


class Abilities(Struct, frozen=True, omit_defaults=True, kw_only=True):
    """What can be done to a fleet's devices. The defaults are those of devices with our agent."""

    # The parameters that can be set, each with its values or with None for any. None means all.
    settable: dict[str, list[bool | int | float] | None] | None = None
    goes_back_by_itself: bool = True  # a device undoes a trial that nobody confirms
    # A device shows that it has obeyed by the command's version, or only by its reported values.
    confirms_by: Literal["version", "values"] = "version"
    commands_per_s: float | None = None  # for the whole fleet
    # What must be there before a device is sent anything: our agent, its ADR, or a form of command.
    needs: Literal["nothing", "agent", "adr", "command"] = "nothing"
    times_trials: bool = False  # a device cannot undo a trial, but its connector can
    least_margin_db: float | None = None  # its server will not weaken a link below this


class AgentClock(Struct, frozen=True, array_like=True, gc=False):
    """What it takes to tell an agent, which has no wall clock, when a command expires."""

    boot: int
    booted: float  # by our clock


class Reception(Struct, frozen=True, array_like=True, gc=False):
    """One gateway's measure of a frame. A level that it did not measure is None."""

    gateway: str
    rssi_dbm: float | None
    snr_db: float | None


class Uplink(Struct, frozen=True, array_like=True, gc=False):
    """What a network server knows of one frame's way through the air."""

    frequency_hz: int  # 0 if it is not known
    receptions: list[Reception]  # the best first
    adr: bool = False  # the server may change the device's rate and power
    bandwidth_khz: int = 125


class Told(Struct, frozen=True, omit_defaults=True, gc=False):
    """What a server says of a device, other than in its uplinks. None tells nothing."""

    config: dict[str, bool | int | float] | None = None
    obstacle: str | None = None  # the code of why it cannot be steered, or "" if it can
    region: str | None = None
    name: str | None = None
    position_m: list[float] | None = None
    battery_pct: float | None = None
    problem: str | None = None  # with a downlink


class Telemetry(Struct, frozen=True, omit_defaults=True, gc=False):
    """A report, an acknowledgement, or with neither a mere sign of life, as the log holds it."""

    fleet: str
    device: str
    received: float  # by our clock or the network server's, never by the device's
    report: Report | None = None
    ack: Ack | None = None
    # Set for a LoRaWAN frame, whose ``seq`` counts frames on the air: there a gap is radio loss.
    region: str | None = None
    agent: AgentClock | None = None
    uplink: Uplink | None = None
    awaited: Command | None = None  # it was sent to a device that confirms by its values
    told: Told | None = None
    is_retired: bool = False  # an operator has removed the device
    is_unnumbered: bool = False  # its report's boot and seq must be worked out from the counters


class DeadLetter(Struct, frozen=True):
    """A message that was refused, kept with the reason."""

    topic: str
    received: float
    reason: str
    payload: bytes  # cut to the size limit of a message
    size_bytes: int
    fleet: str | None = None  # whose LoRaWAN server sent it


class Frame(Struct, array_like=True, gc=False):
    """A LoRaWAN frame that arrived."""

    counter: int
    time: float
    missed: int  # the frames just before it that never arrived
    spreading_factor: int | None
    tx_power_dbm: float | None  # only an agent reports it, or a server that steers
    uplink: Uplink
    nb_trans: int = 1
