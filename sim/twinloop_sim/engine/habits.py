"""Traffic that is not independent: shared ticks, batches, and a daily cycle.

Each kind of packet is first given the moment of its cause: a device's own timer, a shared tick, or
an event. The cycle then moves those moments, and only after that are a cause's packets spread out.
"""

from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.effects import NO_GROUP, Batches, Phases
from twinloop_sim.engine.network import Network

_CYCLE_POINTS = 65
_MOST_BATCH_DEVICES = 200


@dataclass(frozen=True)
class Packets:
    """Packets in no particular order."""

    device: Ints
    cause_s: Floats
    delay_s: Floats


def _on_shared_ticks(
    own: Packets, phases: Phases, period_s: Floats, network: Network, random: np.random.Generator
) -> Packets:
    """Replace the packets of each group's devices. A group ticks at its devices' mean rate."""
    is_kept = phases.group[own.device] == NO_GROUP
    parts = [Packets(own.device[is_kept], own.cause_s[is_kept], own.delay_s[is_kept])]
    for group in np.unique(phases.group[phases.group != NO_GROUP]):
        members = np.flatnonzero(phases.group == group)
        tick_s = 1 / np.mean(1 / period_s[members])
        ticks_s = np.arange(tick_s * random.random(), network.duration_s, tick_s)
        # A group keeps its distance from another only for a while, which one run cannot show.
        ticks_s += tick_s * random.random(len(ticks_s)) / 2
        device = np.repeat(members, len(ticks_s))
        delay_s = min(phases.spread_s, tick_s) * random.random(len(device))
        parts.append(Packets(device, np.tile(ticks_s, len(members)), delay_s))
    return _joined(parts)


def _in_batches(batches: Batches, network: Network, random: np.random.Generator) -> Packets:
    """Each event happens at some device, and sets off the devices that are nearest to that one."""
    from scipy.spatial import KDTree

    size = float(np.clip(batches.devices, 1, min(len(network), _MOST_BATCH_DEVICES)))
    rate_hz = 1 / network.period_s
    # Their number is not left to chance, or one run's load would be far from the next one's.
    events = int(batches.share * network.frames / size + random.random())
    centres = random.choice(len(network), events, p=rate_hz / rate_hz.sum())
    # Devices at the edge are nobody's neighbours, so some chance is mixed into who is near.
    most = int(np.ceil(size))
    candidates = min(2 * most, len(network))
    tree = KDTree(network.devices_m)
    near = tree.query(network.devices_m[centres], candidates)[1].reshape(events, candidates)
    chosen = random.permuted(near, axis=1)[:, :most]
    is_set_off = np.arange(most) < (size + random.random((events, 1))).astype(int)
    cause_s = np.repeat(network.duration_s * random.random(events), is_set_off.sum(axis=1))
    return Packets(chosen[is_set_off], cause_s, batches.spread_s * random.random(len(cause_s)))


def _joined(parts: list[Packets]) -> Packets:
    return Packets(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _through_cycle(cause_s: Floats, swing: float, duration_s: float) -> Floats:
    """Move evenly spread moments so that their rate follows ``1 + swing * sin``."""
    angle = np.linspace(0, 2 * np.pi, _CYCLE_POINTS)
    share_sent = (angle + swing * (1 - np.cos(angle))) / (2 * np.pi)
    return duration_s * np.interp(cause_s / duration_s % 1, share_sent, angle / (2 * np.pi))


def own_period_s(network: Network) -> Floats:
    """The period of each device's own timer, which sends the packets that no event does."""
    batches = network.effects.batches
    return network.period_s / max(1 - batches.share, 1e-9) if batches else network.period_s


def with_habits(
    device: Ints, created_s: Floats, network: Network, random: np.random.Generator
) -> tuple[Ints, Floats]:
    """Apply a network's effects to the packets of its devices' own timers.

    :returns: each packet's device and time, device by device and in order of time for each
    """
    effects = network.effects
    packets = Packets(device, created_s, np.zeros(len(device)))
    if effects.phases:
        packets = _on_shared_ticks(packets, effects.phases, own_period_s(network), network, random)
    if effects.batches:
        packets = _joined([packets, _in_batches(effects.batches, network, random)])
    created_s = _through_cycle(packets.cause_s, effects.load_swing, network.duration_s)
    created_s += packets.delay_s
    # One key sorts quicker than two. No packet is created later than twice the duration.
    span_s = 2 * max(network.duration_s, created_s.max(initial=0.0))
    order = np.argsort(packets.device * span_s + created_s)
    return packets.device[order].astype(np.int32), created_s[order]
