"""MQTT topics: ``<prefix>/<fleet>/<device>/<up|cmd|ack>``."""

import re
from dataclasses import dataclass

from twinloop_sim.errors import InputError
from twinloop_streams.limits import MAX_NAME_CHARACTERS

_NAME = re.compile(rf"[^/+#\x00-\x1f\x7f-\x9f\ud800-\udfff]{{1,{MAX_NAME_CHARACTERS}}}")


def check_name(kind: str, name: str) -> str:
    """A name is one level of a topic, so it can never widen or redirect one."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"a {kind} name has 1 to {MAX_NAME_CHARACTERS} characters, without / + # or control "
            f"characters; {name[:40]!r} does not fit"
        )
    return name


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
