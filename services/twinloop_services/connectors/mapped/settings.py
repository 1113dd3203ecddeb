"""A fleet's ``[mapping]``: where in its devices' messages each field of a report is."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.documents import Section
from twinloop_sim.radio.hardware import STATES

DEVICE = "{device}"
Path = Annotated[str, Field(min_length=1, max_length=200)]


class Source(Section):
    """The sum of the values at some paths, times ``scale``, plus ``offset``."""

    field: Annotated[
        tuple[Path, ...],
        BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
    ] = Field(min_length=1)
    scale: float = 1.0
    offset: float = 0.0

    @model_validator(mode="after")
    def _can_be_undone(self) -> Self:
        if not self.scale:
            raise InputError("scale must not be zero")
        return self


def _as_source(given: Any) -> Any:
    return {"field": given} if isinstance(given, str | list | tuple) else given


def _is_topic(topic: str) -> str:
    for level in topic.split("/"):
        if level != "+" and re.search(r"[+#{}\x00]", level.replace(DEVICE, "", 1)):
            raise InputError(f"a topic may have {DEVICE} once and + for a level, not {level!r}")
    if topic.count(DEVICE) > 1:
        raise InputError(f"a topic may have {DEVICE} only once")
    return topic


Mapped = Annotated[Source, BeforeValidator(_as_source)]
Topic = Annotated[str, Field(min_length=1, max_length=500), AfterValidator(_is_topic)]


class CommandShape(Section):
    """``[mapping.command]``: the message that changes a device's settings."""

    topic: Topic
    config: dict[str, Mapped] = Field(min_length=1)  # where each parameter goes
    constant: dict[str, Any] = Field(default_factory=dict)  # what every command also holds

    @model_validator(mode="after")
    def _reaches_one_device(self) -> Self:
        if DEVICE not in self.topic or "+" in self.topic:
            raise InputError(f"a command's topic needs {DEVICE}, and no wildcard")
        if any(len(source.field) > 1 for source in self.config.values()):
            raise InputError("a parameter goes to one path, and not to a sum")
        return self


class Mapping(Section):
    """Each key but the first two and the last is the field of a report that has its name."""

    topic: Topic
    device: Path | None = None  # where its name is, if that is not in the topic
    boot: Path | None = None
    seq: Mapped | None = None
    time: Mapped | None = None
    uptime_s: Mapped | None = None
    sent: Mapped | None = None
    delivered: Mapped | None = None
    transmissions: Mapped | None = None
    energy_j: Mapped | None = None
    voltage_v: Mapped | None = None
    latency_ms: Mapped | None = None
    rssi_dbm: Mapped | None = None
    snr_db: Mapped | None = None
    payload_bytes: Mapped | None = None
    parent: Path | None = None
    address: Path | None = None
    hop_sent: Mapped | None = None
    hop_acked: Mapped | None = None
    state_s: dict[str, Mapped] = Field(default_factory=dict)
    config: dict[str, Mapped] = Field(default_factory=dict)
    command: CommandShape | None = None

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if (DEVICE in self.topic) == bool(self.device):
            raise InputError(f"put {DEVICE} in the topic, or else give device as a path")
        for state in self.state_s.keys() - set(STATES):
            raise InputError(f"state_s: {unknown('state', state, STATES)}")
        for name in (self.command.config.keys() - self.config.keys()) if self.command else ():
            raise InputError(
                f"command sets {name}, so config must say where devices report it; "
                "a change could otherwise be neither confirmed nor undone"
            )
        return self
