"""What a mesh's learned links leave unexplained of its delivery in the long run."""

from twinloop_sim.kpis import warp
from twinloop_streams.learners.hops.evidence import FADE
from twinloop_streams.learners.protocol import Saved

_GAIN = 0.3  # each window's explanation is from a few of the rivals only


class Remainder(Saved, omit_defaults=True):
    """Small errors of single links add up along a path, and show in the fleet's total."""

    settings: list[float] = []  # the means at which the two sums were gathered
    packets: float = 0.0
    delivered: float = 0.0
    offset: float = 0.0

    def learn(
        self, settings: list[float], packets: float, delivered: float, explained_pct: float
    ) -> None:
        """Take one window's counts, and the delivery that the links give as they are now."""
        kept = FADE if settings == self.settings else 0.0
        self.settings = settings
        self.packets = kept * self.packets + packets
        self.delivered = kept * self.delivered + delivered
        seen_pct = 100 * self.delivered / self.packets
        miss = warp("delivery_pct", seen_pct) - warp("delivery_pct", explained_pct)
        self.offset += _GAIN * (miss - self.offset)

    def predict(self) -> float:
        """What to add to the simulated delivery, on its warped scale."""
        return self.offset
