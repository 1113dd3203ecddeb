"""An emulated fleet: devices that live in a hidden world, and the messages that they exchange."""

import threading
import uuid
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
from scipy.special import ndtr, ndtri

from twinloop_services.connectors.native.messages import decode_command
from twinloop_services.emulator.device import EmulatedDevice
from twinloop_services.emulator.world import World
from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Settings, per_device
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.errors import InputError
from twinloop_streams.clock import Clock
from twinloop_streams.messages.device import Command

Message = tuple[str, str, bytes]  # device, kind, payload

# Sets the reporting interval. Fewer would give the twin earlier evidence, but in more messages.
PACKETS_PER_REPORT = 30
# The most latencies in a report. More would show their spread better, but lengthen it.
_LATENCY_SAMPLES = 16
# The relative standard deviation of an energy reading, so that the twin never sees exact values.
_METER_NOISE = 0.01
# Mixed into the seed, so that the fleet's random numbers differ from the world's.
_RANDOM_STREAM, _COMMAND_STREAM = 8, 12
# Floors that keep a link without fading, or without any chance, from giving infinite levels.
_LEAST_FADING_DB = 1e-9
_LEAST_CHANCE = 1e-300


class EmulatedFleet:
    """The devices of a world. They turn its outcomes into reports, and answer commands.

    :param in_band: a device that gets no packet through can neither report nor listen
    :param simulated: the devices are the simulated part of a hybrid fleet, and say so
    :param lost_commands: the share of the commands that never reach their device
    :param late_commands: the share that reach it only after its next report
    """

    def __init__(
        self,
        world: World,
        clock: Clock,
        seed: int,
        *,
        in_band: bool = False,
        simulated: bool = False,
        lost_commands: float = 0.0,
        late_commands: float = 0.0,
    ) -> None:
        if lost_commands + late_commands > 1:
            raise InputError("the shares of lost and of late commands add up to more than 1")
        self.lost_commands = lost_commands
        self.late_commands = late_commands
        self._on_their_way: list[tuple[str, Command]] = []
        self._luck_of_commands = np.random.default_rng([seed, _COMMAND_STREAM])
        self.world = world
        self._clock = clock
        self._in_band = in_band
        self._random = np.random.default_rng([seed, _RANDOM_STREAM])
        scenario = world.network.scenario
        boot = uuid.uuid4().hex[:8]
        config = scenario.device_config()
        parameters = scenario.parameters
        prefix = "sim" if simulated else "node"
        names = scenario.devices.names or [f"{prefix}-{n + 1}" for n in range(len(world.network))]
        self.devices = {
            name: EmulatedDevice(
                boot, config | scenario.devices.own_config(row), parameters, simulated
            )
            for row, name in enumerate(names)
        }
        self.interval_s = PACKETS_PER_REPORT * scenario.devices.period_s
        self.commands_applied = 0
        self._cut_off: set[str] = set()
        self._lock = threading.Lock()  # commands arrive on other threads

    @property
    def settings(self) -> Settings:
        """What each device runs now."""
        return per_device([device.config for device in self.devices.values()])

    def receive(self, name: str, payload: bytes) -> list[Message]:
        """Send a device a command, and return its answer if that comes at once."""
        try:
            command = decode_command(payload)
        except InputError:
            return []
        with self._lock:
            luck = self._luck_of_commands.random()
            if luck >= self.lost_commands + self.late_commands:
                return self._deliver(name, command)
            if luck >= self.lost_commands:
                self._on_their_way.append((name, command))
            return []

    def _deliver(self, name: str, command: Command) -> list[Message]:
        """The device answers, and also reports at once, to mark where the change began."""
        device = self.devices.get(name)
        if device is None or name in self._cut_off:
            return []
        now = self._clock()
        before = device.config
        ack = device.obey(command, now)
        if ack is None:
            return []
        if device.config != before:
            self.commands_applied += 1
        return [
            (name, "ack", msgspec.json.encode(ack)),
            (name, "up", msgspec.json.encode(device.report(now))),
        ]

    def live(self) -> tuple[Outcome, list[Message]]:
        """Run for one reporting interval, which ends now. Return its outcome and the reports."""
        with self._lock:
            now = self._clock()
            outcome = self.world.live(self.settings, self.interval_s)
            self._add_to_counters(outcome)
            messages = self._report(outcome, now)
            while self._on_their_way:
                messages += self._deliver(*self._on_their_way.pop(0))
            return outcome, messages

    def _add_to_counters(self, outcome: Outcome) -> None:
        energy_j = outcome.energy_j * self._random.normal(1.0, _METER_NOISE, len(self.devices))
        counts = np.column_stack([outcome.sent, outcome.counted, outcome.transmissions]).tolist()
        for row, device in enumerate(self.devices.values()):
            sent, delivered, transmissions = counts[row]
            device.uptime_s += self.interval_s
            device.sent += sent
            device.delivered += delivered
            device.transmissions += transmissions
            device.energy_j += float(energy_j[row])
            device.state_s += outcome.state_s[row]

    def _report(self, outcome: Outcome, now: float) -> list[Message]:
        """Have each device report, and then end its trial if the time is up."""
        messages = []
        samples = self._samples(outcome)
        delivered = outcome.delivered.tolist()
        for row, (name, device) in enumerate(self.devices.items()):
            report = msgspec.json.encode(device.report(now, **next(samples)))
            has_failed = outcome.network.mesh and outcome.network.mesh.has_failed[row]
            if has_failed or (self._in_band and not delivered[row]):
                self._cut_off.add(name)
            else:
                self._cut_off.discard(name)
                messages.append((name, "up", report))
            device.revert_if_due(now)
        return messages

    def _samples(self, outcome: Outcome) -> Iterator[dict[str, Any]]:
        """For each device, the fields of its report that are not counters."""
        network = outcome.network
        hardware = network.scenario.hardware
        highest_snr_db = network.scenario.radio.emulated.highest_snr_db
        level_dbm = draw_levels_dbm(outcome, self._random)
        names = [*self.devices, None, "gateway"]  # where the two rows below zero find them
        for row, (first, end) in enumerate(pairwise(outcome.first_latency)):
            sample: dict[str, Any] = {
                "voltage_v": network.voltage_v,
                "position_m": network.devices_m[row].round(2).tolist(),
                "payload_bytes": int(network.payload_bytes[row]),
            }
            if outcome.routes:
                sample["parent"] = names[outcome.routes.tree.parents[row]]
            if end > first:  # some packet arrived
                latencies_ms = outcome.latencies_ms[first:end][:_LATENCY_SAMPLES]
                sample["latency_ms"] = latencies_ms.round(3).tolist()
                sample["rssi_dbm"] = round(max(level_dbm[row], hardware.rssi_floor_dbm))
                if highest_snr_db:
                    snr_db = float(level_dbm[row]) - hardware.noise_dbm
                    sample["snr_db"] = round(min(snr_db, highest_snr_db), 1)
            yield sample


def draw_levels_dbm(outcome: Outcome, random: np.random.Generator) -> Floats:
    """Draw for each device the signal level of a frame that arrived.

    A receiver sees only such frames, so the fading is drawn from above its sensitivity.
    """
    network = outcome.network
    loss_db = outcome.routes.loss_db if outcome.routes else network.loss_db.min(axis=1)
    mean_dbm = outcome.tx_power_dbm - loss_db
    margin_db = mean_dbm - network.sensitivity_dbm(outcome.settings)
    arrival_chance = ndtr(margin_db / np.maximum(network.fading_db, _LEAST_FADING_DB))
    quantile = np.maximum(arrival_chance * random.random(len(network)), _LEAST_CHANCE)
    return mean_dbm - network.fading_db * ndtri(quantile)
