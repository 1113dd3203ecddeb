"""MQTT topics: ``<prefix>/<fleet>/<device>/<up|cmd|ack>``."""

from dataclasses import dataclass

from twinloop_sim.errors import InputError
from twinloop_streams.messages.names import check_name


@dataclass(frozen=True)
class Topics:
    prefix: str = "twin"

    def __post_init__(self) -> None:
        for level in self.prefix.split("/"):
            check_name("prefix level", level)

    def of(self, fleet: str, device: str, kind: str) -> str:
        return f"{self.prefix}/{check_name('fleet', fleet)}/{check_name('device', device)}/{kind}"

    def of_fleet(self, fleet: str, kind: str) -> str:
        return f"{self.prefix}/{check_name('fleet', fleet)}/+/{kind}"

    def every(self, kind: str) -> str:
        return f"{self.prefix}/+/+/{kind}"


def split_topic(topic: str) -> tuple[str, str, str]:
    """The fleet, the device and the kind, under any prefix."""
    levels = topic.rsplit("/", 3)
    if len(levels) != 4:
        raise InputError(f"the topic {topic[:80]!r} is not <prefix>/<fleet>/<device>/<kind>")
    return check_name("fleet", levels[1]), check_name("device", levels[2]), levels[3]
