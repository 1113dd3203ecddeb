"""Hardware profiles: currents, receiver and MAC timing. They are the learners' priors too."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from twinloop_sim.arrays import Floats

Technology = Literal["802.15.4", "lorawan"]

STATES = ("tx", "rx", "idle", "sleep")
# Transmit current is known at the two ends of the power range, and follows the profile's curve
# between them. That keeps energy linear in five numbers that can be learned.
CURRENTS = ("tx_min", "tx_max", "rx", "idle", "sleep")


@dataclass(frozen=True, kw_only=True)
class Hardware:
    technology: Technology
    tx_curve: tuple[tuple[float, float], ...]  # (dBm, mA), rising
    power_levels_dbm: tuple[int, ...]
    rx_ma: float
    idle_ma: float
    sleep_ma: float
    noise_dbm: float
    voltage_v: float = 3.3
    rssi_floor_dbm: float = -200.0  # weaker frames are reported at this level
    # The rest is for 802.15.4.
    cca_threshold_dbm: float = -77.0
    senses_carrier: bool = False  # a frame being received makes the channel busy, however weak
    listens_when_idle: bool = False
    cochannel_db: float = 3.0  # how much more another frame hurts than noise of the same power
    # lr-wpan reckons bit errors only when another frame starts or its own ends, and so overlooks
    # an interferer that has ended in between.
    overlooks_ended_frames: bool = False
    backoff_unit_us: int = 320

    @property
    def currents_ma(self) -> Floats:
        """The nominal value of each of ``CURRENTS``."""
        ends = self.tx_curve[0][1], self.tx_curve[-1][1]
        return np.array([*ends, self.rx_ma, self.idle_ma, self.sleep_ma])

    def exposure_s(self, state_s: Floats, tx_power_dbm: Floats) -> Floats:
        """Turn rows of time in ``STATES`` into rows of time at each of ``CURRENTS``."""
        dbm, ma = zip(*self.tx_curve, strict=True)
        high = (np.interp(tx_power_dbm, dbm, ma) - ma[0]) / (ma[-1] - ma[0])
        tx_s = state_s[:, 0]
        return np.column_stack([tx_s * (1 - high), tx_s * high, state_s[:, 1:]])


# The AT86RF231 alone, by its data sheet: a battery node whose processor sleeps.
_AT86RF231 = Hardware(
    technology="802.15.4",
    tx_curve=((-17, 7.4), (0, 11.6), (3, 14.0)),
    power_levels_dbm=(-17, -12, -9, -7, -5, -4, -3, -2, -1, 0, 1, 2, 3),
    rx_ma=12.3,
    idle_ma=0.4,
    sleep_ma=0.02,
    noise_dbm=-101.4,  # puts 1% loss of 20-byte frames at the data sheet's -101 dBm
    rssi_floor_dbm=-91.0,
)

# The whole M3 board, as the testbed's meter sees it: medians of Florian Kauer's measurements.
_M3 = replace(
    _AT86RF231,
    tx_curve=((-17, 44.8), (-7, 46.9), (0, 49.4), (3, 51.4)),
    rx_ma=50.1,
    idle_ma=38.8,
    sleep_ma=37.5,
)

PROFILES = {
    "iotlab-m3": _M3,
    "iotlab-m3-contiki": replace(_M3, backoff_unit_us=10_000, listens_when_idle=True),
    "at86rf231": _AT86RF231,
    # lr-wpan has no energy model, so the currents are the AT86RF231's.
    "ns3": replace(
        _AT86RF231,
        noise_dbm=-106.99,  # thermal noise over the five 1 MHz bands that lr-wpan sums
        rssi_floor_dbm=-200.0,
        cca_threshold_dbm=-96.58,
        senses_carrier=True,
        listens_when_idle=True,
        cochannel_db=0.0,
        overlooks_ended_frames=True,
    ),
    "sx127x": Hardware(
        technology="lorawan",
        tx_curve=((2, 17.0), (7, 20.0), (14, 28.0), (17, 87.0), (20, 120.0)),
        power_levels_dbm=tuple(range(2, 21, 2)),
        rx_ma=11.2,
        idle_ma=1.4,
        sleep_ma=0.0015,
        noise_dbm=-117.0,  # thermal noise in 125 kHz, and a 6 dB noise figure
    ),
}

DEFAULT_PROFILE: dict[Technology, str] = {"802.15.4": "iotlab-m3", "lorawan": "sx127x"}
