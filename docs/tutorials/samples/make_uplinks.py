"""Print a made-up table of LoRaWAN uplinks, as a network server might export it.

Nothing here was measured. Eight probes send every ten minutes for three days, at spreading
factor 7. Two are too far from the gateway, and the gateway is off for four hours.
"""

import random
from datetime import UTC, datetime, timedelta

START = datetime(2026, 5, 4, tzinfo=UTC)
PERIOD = timedelta(minutes=10)
FRAMES = 432  # three days
OUTAGE = range(200, 224)  # the frames that are sent while the gateway is off
CHANNELS_MHZ = (867.1, 867.3, 867.5, 867.7, 867.9, 868.1, 868.3, 868.5)
MEAN_SNRS_DB = (9, 7, 5, 3, 1, -1, -6, -8)  # one for each probe
FADING_DB = 3.0
LOWEST_SNR_DB = -8.5  # below it, a frame at spreading factor 7 is lost
NOISE_DBM = -117


def main() -> None:
    chance = random.Random(1)
    print("time,device,fcnt,sf,frequency,gateway,rssi,snr,payload_bytes")
    for counter in range(FRAMES):
        for number, mean_snr_db in enumerate(MEAN_SNRS_DB, start=1):
            snr_db = chance.gauss(mean_snr_db, FADING_DB)
            channel_mhz = chance.choice(CHANNELS_MHZ)
            if snr_db < LOWEST_SNR_DB or counter in OUTAGE:
                continue
            time = START + counter * PERIOD + timedelta(minutes=number)
            print(
                f"{time:%Y-%m-%dT%H:%M:%SZ},probe-{number},{counter},7,{channel_mhz},barn,"
                f"{NOISE_DBM + snr_db:.0f},{snr_db:.1f},20"
            )


if __name__ == "__main__":
    main()
