"""The learner of one device's link."""

from twinloop_sim.radio.measured_links import MIDDLE
from twinloop_streams.learners.frame_links.long_run import MOST_HEARD, fit_long_run
from twinloop_streams.learners.frame_links.observed import Surroundings
from twinloop_streams.learners.frame_links.present import follow_present
from twinloop_streams.learners.frame_links.record import LinkRecord
from twinloop_streams.learners.frame_links.tally import unpack

# A fit takes about 15 ms, so it waits until the new frames are a share of those that were fitted.
_DUE_SHARE, _WORTHWHILE_SHARE = 0.5, 0.03


class Link(LinkRecord):
    """Frames are first added, so that the fleet can look for outages, and are then learned."""

    @property
    def new_share(self) -> float:
        """The frames since the last fit, for each frame before it."""
        return self.unfitted / (self.typical.frames if self.typical else 1)

    def is_due(self, *, is_eager: bool) -> bool:
        """Whether there are enough new frames for a fit."""
        least_share = _WORTHWHILE_SHARE if is_eager else _DUE_SHARE
        return self.new_share >= least_share or len(self.heard) > MOST_HEARD

    def learn(self, around: Surroundings, *, is_eager: bool = True) -> None:
        """Learn from the frames that were added. Unless it ``is_eager``, it fits less often."""
        if self.is_due(is_eager=is_eager):
            fit_long_run(self, around)
        self.follow(around)

    def follow(self, around: Surroundings) -> None:
        """Bring only the present up to date. The link must have been fitted."""
        follow_present(self, around)

    def keep_latest(self, frames: int) -> None:
        """Forget the oldest frames beyond this many, for which there was no time to fit."""
        if (surplus := len(self.heard) - frames) > 0:
            self.drop_before(surplus)

    def predict(self) -> float | None:
        """The median SNR in the long run, less the power that the frames were sent with."""
        if self.typical is None or self.shape is None:
            return None
        return float(unpack(self.typical.levels)[0, MIDDLE]) + self.shape.receiver_db
