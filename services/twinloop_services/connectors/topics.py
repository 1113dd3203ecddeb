"""MQTT topics: ``<prefix>/<fleet>/<device>/<up|cmd|ack>``."""

from dataclasses import dataclass

from twinloop_sim.errors import InputError
from twinloop_streams.messages.names import check_name


@dataclass(frozen=True)
class Topics:
    """Makes the topics under one prefix. A ``kind`` is ``up``, ``cmd`` or ``ack``.

    >>> Topics().of("factory", "node-1", "cmd")
    'twin/factory/node-1/cmd'
    >>> Topics().of_fleet("factory", "cmd"), Topics().every("up")
    ('twin/factory/+/cmd', 'twin/+/+/up')
    """

    prefix: str = "twin"

    def __post_init__(self) -> None:
        for level in self.prefix.split("/"):
            check_name("prefix level", level)

    def of(self, fleet: str, device: str, kind: str) -> str:
        """One device's topic. The names are checked, so that they cannot reshape it."""
        return f"{self.prefix}/{check_name('fleet', fleet)}/{check_name('device', device)}/{kind}"

    def of_fleet(self, fleet: str, kind: str) -> str:
        """The filter for all devices of one fleet."""
        return f"{self.prefix}/{check_name('fleet', fleet)}/+/{kind}"

    def every(self, kind: str) -> str:
        """The filter for all devices of all fleets."""
        return f"{self.prefix}/+/+/{kind}"


def split_topic(topic: str) -> tuple[str, str, str]:
    """The fleet, the device and the kind that a topic names, under any prefix.

    >>> split_topic("site/twin/factory/node-1/up")
    ('factory', 'node-1', 'up')
    """
    levels = topic.rsplit("/", 3)
    if len(levels) != 4:
        raise InputError(f"the topic {topic[:80]!r} is not <prefix>/<fleet>/<device>/<kind>")
    _, fleet, device, kind = levels
    return check_name("fleet", fleet), check_name("device", device), kind
