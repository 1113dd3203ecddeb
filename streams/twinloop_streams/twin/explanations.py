"""What a twin's rival explanations say of its site, for people to read."""

from collections.abc import Callable

import numpy as np
from msgspec import Struct

from twinloop_sim.engine.network import Rival
from twinloop_streams.twin.twin import Twin


class Explanation(Struct, frozen=True):
    """One effect, with the share of the rivals that have it, and how strong they make it."""

    effect: str
    support_pct: float
    measure: str
    low: float  # the tenth percentile among those that have it
    high: float  # and the ninetieth


def _worst_downlink_pct(rival: Rival) -> float:
    loss = rival.effects.downlink_loss
    return 0.0 if loss is None else 100 * float(loss.max(initial=0.0))


# Each effect's measure, how to read it from a rival, and the least value that is worth naming.
_EFFECTS: dict[str, tuple[str, Callable[[Rival], float], float]] = {
    "interference": ("time_pct", lambda r: 100 * r.jammer.share if r.jammer else 0.0, 1.0),
    "bursts": ("length_ms", lambda r: 1e3 * r.jammer.burst_s if r.jammer else 0.0, 5.0),
    "phases": (
        "devices",
        lambda r: float((r.effects.phases.group >= 0).sum()) if r.effects.phases else 0.0,
        2.0,
    ),
    "batches": ("devices", lambda r: r.effects.batches.devices if r.effects.batches else 0.0, 1.5),
    "walls": ("loss_db", lambda r: r.effects.between_devices_db, 3.0),
    "weak_downlinks": ("loss_pct", _worst_downlink_pct, 10.0),
    "cycle": (
        "swing_pct",
        lambda r: 100 * max(r.effects.load_swing, r.effects.interference_swing),
        5.0,
    ),
}


def describe_rivals(twin: Twin) -> list[Explanation]:
    """The effects that any of the rivals has, with the best supported first."""
    rivals, found = twin.network.rivals, []
    for effect, (measure, read, least) in _EFFECTS.items():
        if values := [value for rival in rivals if (value := read(rival)) >= least]:
            low, high = np.percentile(values, [10, 90]).round(1).tolist()
            support_pct = round(100 * len(values) / len(rivals))
            found.append(Explanation(effect, support_pct, measure, low, high))
    return sorted(found, key=lambda each: -each.support_pct)
