"""What is stored of each device that has been steered."""

from typing import Any

from msgspec import Struct

from twinloop_services.connectors.lorawan.steering import Target
from twinloop_streams.log.protocol import Topic


class Steered(Struct, omit_defaults=True):
    """It is stored before the server is first written to, so that a crash loses no setting."""

    device: str
    own_settings: Any = None  # the user's, from before the first target; None once they are back
    version: int = 0  # of the last command that was carried out
    target: Target | None = None  # on the server now
    confirmed: Target | None = None  # the last that a rollout has made permanent
    fallback: Target | None = None  # what the device ran before the present trial
    trial_ends: float | None = None
    has_obeyed: bool = False  # the device has been seen on ``target``
    was_let_go: bool = False  # in this rollout, whose closing command must then not take it again
    refused_rates: list[int] = []
    refused_powers: list[int] = []
    given_up_at: int | None = None  # its count of restarts, when its server gave up on it


STEERED = Topic("steered", Steered, is_table=True)
