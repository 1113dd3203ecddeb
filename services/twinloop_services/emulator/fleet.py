"""An emulated fleet: devices that live in a hidden world, and the messages that they exchange."""

import threading
import uuid
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
from scipy.special import ndtr, ndtri

from twinloop_services.connectors.native.messages import decode_command
from twinloop_services.emulator.device import EmulatedDevice
from twinloop_services.emulator.world import World
from twinloop_sim.engine.network import Settings, per_device
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.errors import InputError
from twinloop_streams.clock import Clock

Message = tuple[str, str, bytes]  # device, kind, payload

PACKETS_PER_REPORT = 30
_LATENCY_SAMPLES = 16
_METER_NOISE = 0.01


class EmulatedFleet:
    def __init__(
        self,
        world: World,
        clock: Clock,
        seed: int,
        *,
        in_band: bool = False,
        simulated: bool = False,
    ) -> None:
        """With ``in_band``, a device that gets no packet through can neither report nor listen."""
        self.world, self._clock, self._in_band = world, clock, in_band
        self._random = np.random.default_rng([seed, 8])
        scenario, boot = world.network.scenario, uuid.uuid4().hex[:8]
        config, parameters = scenario.device_config(), scenario.parameters
        self.devices = {
            f"{'sim' if simulated else 'node'}-{number}": EmulatedDevice(
                boot, config, parameters, simulated
            )
            for number in range(1, len(world.network) + 1)
        }
        self.interval_s = PACKETS_PER_REPORT * scenario.devices.period_s
        self.commands_applied = 0
        self._cut_off: set[str] = set()
        self._lock = threading.Lock()  # commands arrive on other threads

    @property
    def settings(self) -> Settings:
        return per_device([device.config for device in self.devices.values()])

    def receive(self, name: str, payload: bytes) -> list[Message]:
        """A device's answer to a command. It reports at once, to mark where the change began."""
        device, now = self.devices.get(name), self._clock()
        try:
            command = decode_command(payload)
        except InputError:
            return []
        with self._lock:
            if device is None or name in self._cut_off:
                return []
            before = device.config
            if (ack := device.obey(command, now)) is None:
                return []
            self.commands_applied += device.config != before
            return [
                (name, "ack", msgspec.json.encode(ack)),
                (name, "up", msgspec.json.encode(device.report(now))),
            ]

    def live(self) -> tuple[Outcome, list[Message]]:
        """Run for one reporting interval, which ends now."""
        with self._lock:
            now = self._clock()
            outcome = self.world.live(self.settings, self.interval_s)
            energy_j = outcome.energy_j * self._random.normal(1.0, _METER_NOISE, len(self.devices))
            counts = np.column_stack(
                [outcome.sent, outcome.delivered, outcome.transmissions]
            ).tolist()
            messages, samples = [], self._samples(outcome)
            for row, (name, device) in enumerate(self.devices.items()):
                sent, delivered, transmissions = counts[row]
                device.uptime_s += self.interval_s
                device.sent += sent
                device.delivered += delivered
                device.transmissions += transmissions
                device.energy_j += float(energy_j[row])
                device.state_s += outcome.state_s[row]
                report = msgspec.json.encode(device.report(now, **next(samples)))
                self._cut_off.discard(name)
                if self._in_band and not delivered:
                    self._cut_off.add(name)
                else:
                    messages.append((name, "up", report))
                device.revert_if_due(now)
            return outcome, messages

    def _samples(self, outcome: Outcome) -> Iterator[dict[str, Any]]:
        """The signal level is that of a frame which arrived, as a real gateway's would be."""
        network, hardware = outcome.network, outcome.network.scenario.hardware
        mean_dbm = outcome.tx_power_dbm - network.loss_db.min(axis=1)
        weakest_dbm = network.sensitivity_dbm(outcome.settings)
        arriving = ndtr((mean_dbm - weakest_dbm) / np.maximum(network.fading_db, 1e-9))
        tail = np.maximum(arriving * self._random.random(len(network)), 1e-300)
        level_dbm = mean_dbm - network.fading_db * ndtri(tail)
        for row, (first, end) in enumerate(
            zip(outcome.first_latency, outcome.first_latency[1:], strict=False)
        ):
            sample = {
                "voltage_v": network.voltage_v,
                "position_m": network.devices_m[row].round(2).tolist(),
                "payload_bytes": int(network.payload_bytes[row]),
            }
            if end > first:
                sample["latency_ms"] = (
                    outcome.latencies_ms[first:end][:_LATENCY_SAMPLES].round(3).tolist()
                )
                sample["rssi_dbm"] = round(max(level_dbm[row], hardware.rssi_floor_dbm))
                if highest_db := network.scenario.radio.emulated.highest_snr_db:
                    sample["snr_db"] = round(
                        min(float(level_dbm[row]) - hardware.noise_dbm, highest_db), 1
                    )
            yield sample
