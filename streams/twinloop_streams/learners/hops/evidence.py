"""What has been seen of the link from a device to one parent."""

from msgspec import Struct, structs

from twinloop_streams.learners.protocol import Saved

FADE = 0.99  # for each window: a memory of about 100, which stands for the long run
_SIMULATED_FADE = 0.7  # the simulation improves as the twin learns, and has little noise
_SIMULATED = (
    "frames_survived",
    "frames_audible",
    "acks_survived",
    "acks_audible",
    "passed",
    "passable",
)
_KEPT_SPELLS = 3  # settings at which a link's evidence is kept


class Sums(Struct, array_like=True, gc=False):
    """Sums over windows. Those of a counter that the device lacks stay at zero."""

    # Its own packets: how many arrived, and how many would have, had this link lost none.
    delivered: float = 0.0
    deliverable: float = 0.0
    upstream_variance: float = 0.0  # of those two, from losses on the way above the parent
    hop_sent: float = 0.0
    hop_acked: float = 0.0
    carried: float = 0.0  # the packets behind its transmissions
    transmissions: float = 0.0
    levels: float = 0.0
    level_sum_db: float = 0.0  # above the weakest level that can be received
    # What the simulation of the same windows lost to other devices, each as a pair of sums.
    frames_survived: float = 0.0
    frames_audible: float = 0.0
    acks_survived: float = 0.0
    acks_audible: float = 0.0
    passed: float = 0.0
    passable: float = 0.0  # had no packet met a busy channel, a full queue or a repeated collision


class Setting(Struct, array_like=True, frozen=True, gc=False):
    """What a link's chances depend on, beside the link itself."""

    attempts: float
    fragments: float
    up_budget_db: float  # the most loss that its frames can bear
    down_budget_db: float  # and its parent's acknowledgements


class Spell(Struct, array_like=True, gc=False):
    """The evidence at one setting."""

    setting: Setting
    sums: Sums


class Hop(Saved, omit_defaults=True):
    """The link to one parent: its evidence, and the values that the evidence allows."""

    parent: str = ""  # empty for a gateway
    spells: list[Spell] = []  # the latest first
    draws: list[list[float]] = []  # a row for each rival explanation, as ``inference`` gives them

    def learn(self, setting: Setting, window: Sums) -> None:
        """Take one window. Evidence at other settings stays as it is, since it is scarce."""
        others = [spell for spell in self.spells if spell.setting != setting]
        known = next((spell.sums for spell in self.spells if spell.setting == setting), Sums())
        sums = Sums()
        for name, new in structs.asdict(window).items():
            fade = _SIMULATED_FADE if name in _SIMULATED else FADE
            setattr(sums, name, round(fade * getattr(known, name) + float(new), 3))
        self.spells = [Spell(setting, sums), *others][:_KEPT_SPELLS]

    def predict(self) -> float | None:
        """The share of packets that get over the link at its latest setting, as far as seen."""
        sums = self.spells[0].sums if self.spells else Sums()
        if sums.deliverable:
            return min(sums.delivered / sums.deliverable, 1.0)
        return sums.hop_acked / sums.hop_sent if sums.hop_sent else None
