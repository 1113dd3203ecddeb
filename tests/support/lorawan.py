"""A LoRaWAN site made of plain random numbers, which shares no code with the twin."""

import base64
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from twinloop_services.connectors.chirpstack.connector import ChirpStack
from twinloop_services.replay.recordings import Recording
from twinloop_services.replay.replay import replay
from twinloop_streams.device_stage.stage import update_device
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.fleet_stage.stage import FleetState
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.twin import Twin

START, PERIOD_S = 1.8e9, 600
CHANNELS_HZ = [867_100_000 + 200_000 * number for number in range(8)]


def of_frame(value, number):
    """A field of a device is a value, or a function of the frame's number."""
    return value(number) if callable(value) else value


@dataclass
class Device:
    snr_db: object = 5.0  # at the first gateway
    spreading_factor: object = 7
    fading_db: float = 2.0
    lost: object = 0.0  # the chance of a loss that has nothing to do with the signal
    gateways: dict = field(default_factory=lambda: {"roof": 0.0})  # dB below snr_db
    noise_db: dict = field(default_factory=dict)  # more noise, by frequency
    is_down: object = lambda gateway, number: False
    confirmed: object = False
    adr: bool = False

    def event(self, name, number, time, random):
        """The frame as ChirpStack publishes it, or None if no gateway hears it."""
        factor = of_frame(self.spreading_factor, number)
        frequency_hz = int(random.choice(CHANNELS_HZ))
        noise_db, heard = self.noise_db.get(frequency_hz, 0.0), []
        for gateway, behind_db in self.gateways.items():
            snr_db = of_frame(self.snr_db, number) - behind_db - noise_db
            snr_db += random.normal(0, self.fading_db)
            is_strong = snr_db + random.logistic(0, 0.5) > -8.5 - 2.5 * (factor - 7)
            if is_strong and not self.is_down(gateway, number):
                rssi_dbm = -117 + noise_db + 10 * np.log10(1 + 10 ** (snr_db / 10))
                snr_db = min(snr_db, random.normal(9.5, 0.7))
                heard.append(
                    {"gatewayId": gateway, "rssi": round(rssi_dbm), "snr": round(snr_db, 1)}
                )
        if not heard or random.random() < of_frame(self.lost, number):
            return None
        return {
            "time": datetime.fromtimestamp(time, UTC).isoformat(),
            "deviceInfo": {"devEui": name},
            "devAddr": "01",
            "fCnt": number,
            "fPort": 1,
            "adr": self.adr,
            "confirmed": of_frame(self.confirmed, number),
            "data": base64.b64encode(b"\xfb" * 10).decode(),
            "rxInfo": heard,
            "txInfo": {
                "frequency": frequency_hz,
                "modulation": {"lora": {"spreadingFactor": factor}},
            },
        }


def events(*devices, frames=300, seed=1):
    """Those of the devices d0, d1 and so on, in order of time."""
    random = np.random.default_rng(seed)
    made = (
        device.event(
            f"d{place}", number, START + PERIOD_S * (number + place / len(devices)), random
        )
        for number in range(frames)
        for place, device in enumerate(devices)
    )
    return [event for event in made if event]


def true_delivery_pct(device):
    return len(events(device, frames=4_000, seed=99)) / 40


def telemetry(recorded):
    return [ChirpStack.decode_event(event, "site", 0.0) for event in recorded]


def learn(recorded, scenario=None):
    """The twin after both stages, without a log."""
    fleet, states = FleetState(FleetDefinition("site", scenario)), {}
    for message in telemetry(recorded):
        state = states.setdefault(message.device, DeviceState("site", message.device))
        for summary in update_device(state, message):
            fleet.take(summary)
    return Twin(fleet.definition, fleet.calibration, fleet.members.values())


def replayed(recorded, *what_ifs):
    return replay(Recording(telemetry(recorded)), what_ifs=what_ifs)
