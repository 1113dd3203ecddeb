"""The noise on each channel of each gateway, which all the devices of a fleet measure together."""

import math
from statistics import median

from msgspec import Struct

from twinloop_sim.technologies.lorawan.phy import SATURATED_SNR_DB
from twinloop_streams.learners.protocol import Saved
from twinloop_streams.messages.device import Reception

MAX_GATEWAYS = 2_000  # others are taken to be quiet
MAX_CHANNELS = 96  # the most that any region has
QUIET_DBM = -117.0  # thermal noise in 125 kHz, and a 6 dB noise figure
NOISY_DB = 6.0  # above the gateway's quiet channels: more than two steps of spreading factor
_LEAST_DBM = -120.0  # a gateway that implies less reports the signal alone as its RSSI
_BURST_DB = 10.0  # above a channel's usual noise, which itself scatters by 2 to 3 dB
_MEMORY = 50  # frames
_LARGEST_PULL_DB = 3.0  # of one frame, so that bursts do not raise the usual noise
_SETTLED_AFTER = 3  # frames


class _Channel(Struct, array_like=True, gc=False):
    frames: int = 0
    noise_dbm: float = QUIET_DBM


def _noise_dbm(rssi_dbm: float, snr_db: float) -> float:
    """The RSSI is the sum of signal and noise, and the SNR is their ratio."""
    return max(rssi_dbm - 10 * math.log10(1 + 10 ** (snr_db / 10)), _LEAST_DBM)


class GatewayNoise(Saved, omit_defaults=True):
    """The usual noise, by gateway and frequency."""

    channels: dict[str, dict[int, _Channel]] = {}

    def learn(self, reception: Reception, frequency_hz: int) -> None:
        """Take one gateway's measure of one frame."""
        if reception.rssi_dbm is None or reception.snr_db is None:
            return
        if reception.gateway not in self.channels and len(self.channels) >= MAX_GATEWAYS:
            return
        channels = self.channels.setdefault(reception.gateway, {})
        if frequency_hz not in channels and len(channels) >= MAX_CHANNELS:
            return
        channel = channels.setdefault(frequency_hz, _Channel())
        error_db = _noise_dbm(reception.rssi_dbm, reception.snr_db) - channel.noise_dbm
        if reception.snr_db >= SATURATED_SNR_DB and error_db > 0:
            return  # a saturated SNR only says that the noise is no higher than that
        channel.frames += 1
        if channel.frames > _SETTLED_AFTER:
            error_db = min(max(error_db, -_LARGEST_PULL_DB), _LARGEST_PULL_DB)
        channel.noise_dbm = round(channel.noise_dbm + error_db / min(channel.frames, _MEMORY), 2)

    def true_snr_db(self, reception: Reception, frequency_hz: int) -> float | None:
        """The signal over the channel's usual noise, or None if this frame does not tell."""
        rssi_dbm, snr_db = reception.rssi_dbm, reception.snr_db
        if rssi_dbm is None or snr_db is None:
            return snr_db
        usual = self.channels.get(reception.gateway, {}).get(frequency_hz) or _Channel()
        if snr_db >= SATURATED_SNR_DB:
            return max(snr_db, rssi_dbm - usual.noise_dbm)
        is_burst = snr_db < 0 and _noise_dbm(rssi_dbm, snr_db) > usual.noise_dbm + _BURST_DB
        return None if is_burst and usual.frames >= _SETTLED_AFTER else snr_db

    def predict(self, gateway: str) -> dict[int, float]:
        """By how many dB each channel is noisier than the gateway's quieter half."""
        channels = self.channels.get(gateway, {})
        # A channel with no figure of its own has only had saturated frames, as quiet ones do.
        noise_dbm = {
            frequency_hz: channel.noise_dbm
            for frequency_hz, channel in channels.items()
            if channel.frames >= _SETTLED_AFTER or not channel.frames
        }
        if not noise_dbm:
            return {}
        quiet_dbm = median(sorted(noise_dbm.values())[: (len(noise_dbm) + 1) // 2])
        return {frequency_hz: level - quiet_dbm for frequency_hz, level in noise_dbm.items()}
