"""What each rollout promised, beside what its devices delivered."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

from twinloop_services.controller.records import ROLLOUTS, Rollout
from twinloop_sim.kpis import Kpis
from twinloop_streams.limits import KEPT_ROLLOUTS
from twinloop_streams.log.protocol import Log, ring_key

# How many of a fleet's latest rollouts a scrape looks at. Each adds up to nine series.
RECENT_ROLLOUTS = 10


@dataclass(frozen=True)
class Promise:
    """The KPIs of the devices that a rollout had changed, by the last wave that was measured."""

    rollout: int
    before: Kpis  # as the twin had them
    promised: Kpis
    delivered: Kpis

    def by_source(self) -> dict[str, Kpis]:
        return {"before": self.before, "promised": self.promised, "delivered": self.delivered}


# Those of the recent rollouts that have ended, by fleet and number. They can no longer change,
# and a large fleet's take long to decode.
_ended: WeakKeyDictionary[Log, dict[str, dict[int, Promise | None]]] = WeakKeyDictionary()


def load_rollout(log: Log, fleet: str, number: int) -> Rollout | None:
    """A fleet's rollout, if it is still kept."""
    rollout = ROLLOUTS.get(log, ring_key(fleet, number, KEPT_ROLLOUTS))
    return rollout if rollout and rollout.id == number else None


def promise_of(rollout: Rollout) -> Promise | None:
    """Compare like with like: the same devices in the same wave. None if none was measured."""
    for wave in reversed(rollout.waves):
        expected = wave.expected.get("changed")
        delivered = wave.observed.get("changed", {})
        if expected and any(value is not None for value in delivered.values()):
            return Promise(rollout.id, expected.before, expected.predicted, delivered)
    return None


def recent_promises(log: Log, latest: Rollout) -> list[Promise]:
    """The promises of those of a fleet's recent rollouts that were measured, oldest first."""
    by_fleet = _ended.setdefault(log, {})
    known = by_fleet.get(latest.fleet, {})
    ended: dict[int, Promise | None] = {}
    promises = []
    for number in range(max(latest.id - RECENT_ROLLOUTS, 0) + 1, latest.id):
        if number in known:
            ended[number] = known[number]
            promises.append(known[number])
        elif rollout := load_rollout(log, latest.fleet, number):
            promises.append(promise_of(rollout))
            if rollout.ended is not None:
                ended[number] = promises[-1]
    by_fleet[latest.fleet] = ended
    return [promise for promise in (*promises, promise_of(latest)) if promise]
