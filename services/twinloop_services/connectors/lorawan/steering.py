"""What a network server must offer, for unmodified devices to be steered through its ADR."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from msgspec import Struct

from twinloop_sim.scenario.geography import Degrees

TIMEOUT_S = 10.0  # of one call
ATTEMPTS = 3  # at one call, with a pause between them that doubles
FIRST_PAUSE_S = 0.2


class Target(Struct, frozen=True):
    """The fields of a ``LinkADRReq``. None leaves one as the device has it."""

    data_rate: int
    power_index: int | None
    nb_trans: int | None


@dataclass(frozen=True)
class Trial:
    """What makes a target lapse unless it is confirmed. A server's plugin has no clock."""

    fallback: Target
    first_counter: int  # of the device's uplinks
    last_counter: int


@dataclass(frozen=True, kw_only=True)
class Listed:
    """A device, as its server lists it."""

    id: str
    name: str | None = None
    place: Degrees | None = None
    region: str | None = None
    obstacle: str = ""  # a key of ``obstacles.OBSTACLES``


@dataclass(frozen=True, kw_only=True)
class MacState:
    """What a server knows of a device's answers. What it does not know is None."""

    accepted: Target | None = None
    mark: object = None  # it differs once there is a newer answer than ``accepted``
    refused_rates: list[int] = field(default_factory=list)
    refused_powers: list[int] = field(default_factory=list)
    has_given_up: bool = False  # the server sends no more requests until the device rejoins
    adr: bool | None = None  # the bit in its last uplink
    region: str | None = None


@dataclass(frozen=True)
class Finding:
    """One line of ``twinloop check``."""

    subject: str
    is_ok: bool
    detail: str  # what was found, or what to fix


class Steering(Protocol):
    """A server's API. Each method raises ``UnavailableError`` if it cannot get an answer.

    If the server answers but refuses, it raises ``InputError``, with what to fix.
    """

    @abstractmethod
    def devices(self) -> Iterator[Listed]:
        """Every device of the application."""

    @abstractmethod
    def gateways(self) -> dict[str, Degrees]:
        """Where those gateways are whose place can be read."""

    @abstractmethod
    def mac_states(self, devices: Sequence[str]) -> dict[str, MacState]:
        """What each of a few devices has lately answered."""

    @abstractmethod
    def own_settings(self, device: str) -> Any:
        """What a target would overwrite, as JSON. It is stored before the first is set."""

    @abstractmethod
    def set_target(self, device: str, target: Target, trial: Trial | None) -> None:
        """Have the server ask the device for these values, and keep it there."""

    @abstractmethod
    def release(self, device: str, own_settings: Any) -> bool:
        """Put back what ``own_settings`` gave; None if nothing was stored. True if it wrote."""

    @abstractmethod
    def check_rights(self, device: str) -> Iterator[Finding]:
        """Try what steering needs beyond the lists, without changing the device."""

    def stored_uplinks(self, after: float) -> Iterator[dict[str, Any]] | None:
        """The events that it has kept since a time, oldest first, or None if it keeps none."""
        return None

    def close(self) -> None:
        """Let go of its connection."""
        return
