"""The last look at a command, just before it is sent."""

from msgspec import structs

from twinloop_services.controller.pauses import pause_of
from twinloop_services.controller.records import Order
from twinloop_streams.log.catalogue import DEVICE_STATE
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.device import Command


def may_send(log: Log, order: Order, now: float, started: float) -> bool:
    """Whether it is still wanted. The controller sends it again if it is still needed.

    :param started: an order from before this may be from a restored copy of the log
    """
    has_expired = order.command.expires is not None and order.command.expires <= now
    is_from_before = order.issued is not None and order.issued < started
    is_paused = not order.is_undoing and pause_of(log, order.fleet) is not None
    return not (has_expired or is_from_before or is_paused)


def by_its_clock(log: Log, order: Order) -> Command:
    """The command, with its expiry as a device whose clock is wrong will read it."""
    command, state = order.command, DEVICE_STATE.get(log, f"{order.fleet}/{order.device}")
    if command.expires is None or state is None or not state.clock_offset_s:
        return command
    if "clock_not_in_seconds" in state.flags:
        return structs.replace(command, expires=None)
    return structs.replace(command, expires=command.expires + round(state.clock_offset_s))
