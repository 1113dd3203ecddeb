"""One device's link, as it is stored: its gateways, its recent frames, and what they add up to."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from msgspec import Struct

from twinloop_sim.arrays import Records
from twinloop_sim.technologies.lorawan import phy
from twinloop_streams.learners.frame_links.history import (
    HEARD,
    LOST,
    MAX_GAP,
    UNKNOWN_POWER,
    frames_sent,
)
from twinloop_streams.learners.frame_links.noise import MAX_CHANNELS, GatewayNoise
from twinloop_streams.learners.frame_links.outages import Witness
from twinloop_streams.learners.frame_links.tally import Tally
from twinloop_streams.learners.protocol import Saved
from twinloop_streams.limits import MAX_RECEPTIONS
from twinloop_streams.messages.device import Frame, Reception

_GATEWAY_MEMORY = 500  # frames
_CONSTANT_AFTER = 6  # frames with the very same RSSI and SNR, which no real receiver gives
_WITNESS_FRAMES = 100  # a few windows, so that those of all devices overlap
_STRONG_DEVIATIONS = 2.0  # by which a strong link's mean is above the data sheet's limit
# Reception is so steep that a second gateway adds to the first only if it is about as good: two
# equal ones are worth 0.5 dB.
_COMBINING_DB = 0.7


class Gateway(Struct, array_like=True, gc=False):
    """How one gateway hears the device."""

    name: str
    first: Reception
    share: float = 0.0  # of the device's recent frames that arrived
    receptions: int = 0
    has_varied: bool = False
    snr_db: float | None = None  # the recent mean,
    variance_db2: float = 0.0  # and the variance around it

    def learn(self, snr_db: float) -> None:
        """Take the level of the newest reception."""
        mean_db = snr_db if self.snr_db is None else self.snr_db
        gain = 1 / min(self.receptions, _GATEWAY_MEMORY)
        self.snr_db = round(mean_db + gain * (snr_db - mean_db), 3)
        square_db2 = (snr_db - mean_db) * (snr_db - self.snr_db)
        self.variance_db2 = round(self.variance_db2 + gain * (square_db2 - self.variance_db2), 3)

    def is_strong(self, least_snr_db: float) -> bool | None:
        """Whether fading hardly ever takes the link below this SNR; None without levels."""
        if self.snr_db is None or self.gives_placeholders:
            return None
        spread_db = math.sqrt(max(self.variance_db2, 0.0))
        return self.snr_db - _STRONG_DEVIATIONS * spread_db >= least_snr_db

    @property
    def gives_placeholders(self) -> bool:
        """Whether its levels are missing, or are always the same."""
        has_none = self.first.snr_db is None
        return not self.has_varied and (has_none or self.receptions >= _CONSTANT_AFTER)


class Shape(Struct, frozen=True, gc=False):
    """The parameters of the last fit."""

    mean_db: float
    wander_db: float  # the standard deviation over hours and days,
    fading_db: float  # and that from frame to frame
    receiver_db: float  # how much more its gateways need than the data sheet says
    offsets_db: dict[int, float]  # by frequency
    bad_channels_hz: list[int]
    dead_channels_hz: list[int]
    interference_share: float
    interference_spread: float
    measured_share: float  # of the frames that arrived, those with a level

    @property
    def dead_share(self) -> float:
        """The share of its frames that it sends on dead channels."""
        return len(self.dead_channels_hz) / (len(self.dead_channels_hz) + len(self.offsets_db))


class Present(Struct, frozen=True, gc=False):
    """What the last frames say about the next ones."""

    levels: bytes
    spread_db: float  # of the middle of those levels
    survival: float  # how many frames arrive, for each that the long run's other losses would leave
    frames_at_setting: int  # sent since the spreading factor or the power last changed


class LinkRecord(Saved, omit_defaults=True, gc=False):
    """Its size is bounded: frames that leave ``history`` are first added to ``older``."""

    history: bytes = b""
    since: float = 0.0  # the time of the frame before the history
    channels_hz: list[int] = []
    gateways: list[Gateway] = []
    frames: int = 0  # that arrived, in all
    unfitted: int = 0  # frames sent since the last fit
    older: Tally | None = None
    typical: Tally | None = None  # ``older`` and ``history`` together
    shape: Shape | None = None
    present: Present | None = None
    changed_at: float | None = None  # a lasting change of level, before which all is forgotten
    # The simulator's account of its collisions with its own fleet, over the last windows.
    audible: float = 0.0
    collided: float = 0.0
    copies: float = 1.0  # of each packet, on average over the frames that it has learned from

    @property
    def heard(self) -> Records:
        return np.frombuffer(self.history, HEARD)

    @property
    def main_gateway(self) -> str | None:
        """The gateway that hears it most often."""
        return max(self.gateways, key=lambda each: each.share).name if self.gateways else None

    @property
    def has_levels(self) -> bool:
        """Whether most of its frames came with a level that was really measured."""
        return self.shape is not None and self.shape.measured_share > 0.5

    @property
    def collision_share(self) -> float:
        """Of its frames that are strong enough, those that its own fleet destroys."""
        return self.collided / self.audible if self.audible else 0.0

    def add(self, frames: Sequence[Frame], noise: GatewayNoise, usual_factor: int) -> None:
        """Append frames to the history. One without a spreading factor has ``usual_factor``."""
        places = [self._note_gateways(frame.uplink.receptions) for frame in frames]
        rows = [
            (
                min(max(round(frame.time), 0), 2**32 - 1),
                min(frame.missed, MAX_GAP),
                self._combined_snr_db(frame, its_places, noise),
                _stored_power(frame.tx_power_dbm),
                frame.spreading_factor or usual_factor,
                self._channel_number(frame.uplink.frequency_hz),
                sum(1 << place for place in its_places.values()),
            )
            for frame, its_places in zip(frames, places, strict=True)
        ]
        added = np.array(rows, HEARD)
        learned = len(self.heard) + (self.older.frames if self.older else 0)
        surplus = sum(frame.nb_trans - self.copies for frame in frames)
        self.copies += surplus / (learned + len(frames))
        if not self.history:
            self.since = float(added["time"][0])
        self.history += added.tobytes()
        self.unfitted += len(added) + int(added["missed"].sum())

    def drop_before(self, row: int) -> None:
        """Shorten the history, so that it begins with this row."""
        self.since = float(self.heard["time"][row - 1])
        self.history = self.heard[row:].tobytes()

    def _channel_number(self, frequency_hz: int) -> int:
        if frequency_hz not in self.channels_hz:
            if len(self.channels_hz) >= MAX_CHANNELS:
                return frequency_hz % MAX_CHANNELS
            self.channels_hz.append(frequency_hz)
        return self.channels_hz.index(frequency_hz)

    def _note_gateways(self, receptions: Iterable[Reception]) -> dict[str, int]:
        """Count one frame, and return the place of each gateway that heard it and has one."""
        self.frames += 1
        gain = 1 / min(self.frames, _GATEWAY_MEMORY)
        for gateway in self.gateways:
            gateway.share *= 1 - gain
        places = {}
        for reception in receptions:
            place = self._place_of(reception, gain)
            if place is not None:
                gateway = self.gateways[place]
                gateway.share += gain
                gateway.receptions += 1
                gateway.has_varied |= reception != gateway.first
                places[reception.gateway] = place
        return places

    def _place_of(self, reception: Reception, gain: float) -> int | None:
        """A new gateway takes a free place, or that of one which has not been heard for long."""
        for place, gateway in enumerate(self.gateways):
            if gateway.name == reception.gateway:
                return place
        new = Gateway(reception.gateway, reception)
        known = len(self.gateways)
        if known < MAX_RECEPTIONS:
            self.gateways.append(new)
            return known
        place = min(range(known), key=lambda each: self.gateways[each].share)
        if self.gateways[place].share >= gain / 2:
            return None
        self.gateways[place] = new
        heard = self.heard.copy()
        heard["gateways"] &= 0xFF ^ (1 << place)
        self.history = heard.tobytes()
        return place

    def _combined_snr_db(self, frame: Frame, places: dict[str, int], noise: GatewayNoise) -> float:
        """The SNR at which one gateway would hear the frame as surely as all of them did."""
        levels_db = []
        for reception in frame.uplink.receptions:
            snr_db = noise.true_snr_db(reception, frame.uplink.frequency_hz)
            place = places.get(reception.gateway)
            gateway = None if place is None else self.gateways[place]
            if snr_db is None or (gateway and gateway.gives_placeholders):
                continue
            levels_db.append(snr_db)
            if gateway:
                gateway.learn(snr_db)
        if len(levels_db) < 2:
            return levels_db[0] if levels_db else math.nan
        best_db = max(levels_db)
        odds = sum(math.exp((level_db - best_db) / _COMBINING_DB) for level_db in levels_db)
        return best_db + _COMBINING_DB * math.log(odds)

    def witnesses(self) -> Iterator[Witness]:
        """What each of its gateways made of its recent frames."""
        heard = self.heard[-_WITNESS_FRAMES:]
        sent = frames_sent(heard, since=0).of(slice(int(heard["missed"][0]), None))
        bits = np.where(sent.heard == LOST, 0, heard["gateways"][sent.heard])
        least_db = float(phy.required_snr_db(int(heard["spreading_factor"].min())))
        for place, gateway in enumerate(self.gateways):
            is_heard = (bits >> place & 1).astype(bool)
            if is_heard.any():
                yield Witness(gateway.name, sent.time, is_heard, gateway.is_strong(least_db))


def _stored_power(tx_power_dbm: float | None) -> int:
    return UNKNOWN_POWER if tx_power_dbm is None else min(max(round(tx_power_dbm), -40), 40)
