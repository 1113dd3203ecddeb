"""The steward of one fleet: it keeps the server in step with the twin, and the twin with it.

It works from the last command to each device, and not from the stream of commands. So whatever
fails is simply due again, after a crash too.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from twinloop_services.connectors.lorawan.server import NetworkServerSettings
from twinloop_services.connectors.lorawan.steering import Listed, MacState, Steering
from twinloop_services.controller.pauses import pause_of
from twinloop_services.controller.records import DESIRED
from twinloop_services.steering.device import SteeredDevice
from twinloop_services.steering.records import STEERED, Steered
from twinloop_services.steering.targets import unseen_settings
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_sim.radio.parameters import Config
from twinloop_sim.radio.regions import EITHER, Region, region_named
from twinloop_sim.scenario.geography import to_metres
from twinloop_streams.clock import Clock
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS, TELEMETRY
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.device import Telemetry, Told

_ROUND_EVERY_S = 2.0
_DEVICES_IN_A_ROUND = 20  # that the server is called about, which bounds the rate of calls
_PAGE = 500  # of devices that a round may look at
_LIST_EVERY_S = 3_600.0
_LIST_FOR_A_NEWCOMER_S = 60.0
_PAUSE_AFTER_FAILURE_S = 30.0
_ASK_EVERY_UPLINKS = 4  # ChirpStack keeps only ten frames of a device, with the downlinks
_BACK_OFF_GAP, _FULL_POWER_GAP = 64, 95  # of unheard uplinks
_logger = logging.getLogger("twinloop")


@dataclass
class _Seen:
    """What is remembered of a device between rounds. It is learned again after a restart."""

    missed: int
    asked_at: int | None = None  # its count of reports
    mac: MacState = field(default_factory=MacState)
    told: Told | None = None
    config: Config = field(default_factory=dict)  # its power and NbTrans, as far as they are known


class Steward:
    """:param owns: whether this process is the one that looks after a ``fleet/device``"""

    def __init__(
        self,
        log: Log,
        fleet: str,
        server: Steering,
        settings: NetworkServerSettings,
        clock: Clock,
        owns: Callable[[str], bool] = lambda _: True,
    ) -> None:
        self._log = log
        self._fleet = fleet
        self._server = server
        self._settings = settings
        self._clock = clock
        self._owns = owns
        self._started = clock()
        self._listed: dict[str, Listed] = {}
        self._listed_at: float | None = None
        self._seen: dict[str, _Seen] = {}
        self._records: dict[str, Steered] = {}  # as Kafka's tables lag behind what is written
        self._after = ""  # the last device of the last round
        self._due_at = 0.0
        self.problem: str | None = None

    def step(self) -> None:
        """Do a round if one is due. A server that is down is left alone for a while."""
        now = self._clock()
        if now < self._due_at <= now + _PAUSE_AFTER_FAILURE_S:
            return
        self._due_at = now + _ROUND_EVERY_S
        try:
            self._round(now)
            self.problem = None
        except (UnavailableError, InputError) as error:
            if str(error) != self.problem:
                _logger.warning("steering: fleet %s: %s; trying again", self._fleet, error)
            self.problem = str(error)
            self._due_at = now + _PAUSE_AFTER_FAILURE_S

    def _round(self, now: float) -> None:
        prefix = f"{self._fleet}/"
        page = list(DEVICE_STATE.values(self._log, prefix, prefix + self._after, _PAGE))
        states = [each for each in page if each.boots and self._owns(prefix + each.device)]
        self._list_if_due(now, any(each.device not in self._listed for each in states))
        self._after = page[-1].device if len(page) == _PAGE else ""
        to_ask, busy = [], 0
        for state in states:
            self._seen.setdefault(state.device, _Seen(state.totals.missed))
            has_written = self._look_after(state, now)
            if is_due := self._is_question_due(state):
                to_ask.append(state)
            busy += has_written or is_due
            if busy >= _DEVICES_IN_A_ROUND:
                self._after = state.device
                break
        answers = self._server.mac_states([state.device for state in to_ask])
        for state in to_ask:
            self._take_answer(state, answers[state.device])
        for state in states:
            self._tell_news(state)

    def _list_if_due(self, now: float, has_newcomer: bool) -> None:
        every_s = _LIST_FOR_A_NEWCOMER_S if has_newcomer else _LIST_EVERY_S
        if self._listed_at is None or abs(now - self._listed_at) >= every_s:
            self._listed = {each.id: each for each in self._server.devices()}
            self._listed_at = now
            self._release_the_retired()

    def _release_the_retired(self) -> None:
        for record in STEERED.values(self._log, f"{self._fleet}/"):
            key = f"{self._fleet}/{record.device}"
            if self._owns(key) and DEVICE_STATE.get(self._log, key) is None:
                if record.device in self._listed:
                    self._server.release(record.device, record.own_settings)
                self._records.pop(record.device, None)
                self._log.append([STEERED.record(key, None)])

    def _record_of(self, device: str) -> Steered:
        stored = STEERED.get(self._log, f"{self._fleet}/{device}") or Steered(device)
        if device not in self._records or stored.version > self._records[device].version:
            self._records[device] = stored
        return self._records[device]

    def _region_name(self, state: DeviceState) -> str | None:
        """None unless it is one region, since the same index means another power in another."""
        listed, seen = self._listed.get(state.device), self._seen[state.device]
        told = seen.mac.region or (listed.region if listed else None)
        name = self._settings.region or told or state.profile.region
        return None if name is None or EITHER in name else name

    def _region(self, state: DeviceState) -> Region | None:
        name = self._region_name(state)
        return region_named(name) if name else None

    def _tell(self, device: str, **fields: Any) -> None:
        telemetry = Telemetry(self._fleet, device, self._clock(), **fields)
        self._log.append([TELEMETRY.record(f"{self._fleet}/{device}", telemetry)])

    def _device(self, state: DeviceState, region: Region) -> SteeredDevice:
        record, key = self._record_of(state.device), f"{self._fleet}/{state.device}"

        def save() -> None:
            self._log.append([STEERED.record(key, record)])

        tell = partial(self._tell, state.device)
        return SteeredDevice(self._server, state, record, region, save, tell)

    def _look_after(self, state: DeviceState, now: float) -> bool:
        """Guard a device, and carry out its last command. Returns whether anything changed."""
        seen, region = self._seen[state.device], self._region(state)
        gap, seen.missed = state.totals.missed - seen.missed, state.totals.missed
        if region is None or state.device not in self._listed:
            return False
        if gap >= _FULL_POWER_GAP and seen.config:
            seen.config["tx_power_dbm"] = region.power_dbm(0)  # though its server believes not
        if self._settings.steer != "adr":
            return False
        record, device = self._record_of(state.device), self._device(state, region)
        before = record.version, record.target
        command = DESIRED.get(self._log, f"{self._fleet}/{state.device}")
        try:
            device.guard(now, has_backed_off=gap >= _BACK_OFF_GAP)
            if command and command.version > record.version and now <= (command.expires or now):
                is_paused = pause_of(self._log, self._fleet) is not None
                is_heard = state.last_news >= self._started  # else the log may be an old copy
                if is_heard and not (is_paused and device.would_go_ahead(command)):
                    device.carry_out(command, now)
        except InputError as error:  # one device's trouble must not hold up the others
            if str(error) != state.downlink_problem:
                _logger.warning("steering: %s/%s: %s", self._fleet, state.device, error)
                self._tell(state.device, told=Told(problem=str(error)))
        return before != (record.version, record.target)

    def _is_question_due(self, state: DeviceState) -> bool:
        asked_at, record = self._seen[state.device].asked_at, self._record_of(state.device)
        every = 1 if record.target and not record.has_obeyed else _ASK_EVERY_UPLINKS
        is_due = asked_at is None or state.totals.reports >= asked_at + every
        return is_due and state.device in self._listed

    def _take_answer(self, state: DeviceState, mac: MacState) -> None:
        seen = self._seen[state.device]
        is_news = mac.accepted is not None and mac.mark != seen.mac.mark
        seen.asked_at, seen.mac = state.totals.reports, mac
        if (region := self._region(state)) is None:
            return
        reported = state.profile.config
        if mac.accepted and is_news and mac.adr is not False:
            seen.config = unseen_settings(mac.accepted, region)
        elif not seen.config:
            # As a device begins. Servers lower the power only once it is at the fastest rate.
            begun: Config = {"nb_trans": 1}
            if reported.get("spreading_factor", 0) > min(region.data_rates):
                begun["tx_power_dbm"] = region.power_dbm(0)
            seen.config = {n: reported[n] for n in ("tx_power_dbm", "nb_trans") if n in reported}
            seen.config = begun | seen.config
        if self._settings.steer == "adr":
            self._device(state, region).take_refusals(mac)

    def _obstacle(self, state: DeviceState, seen: _Seen) -> str:
        if state.device not in self._listed:
            return "not_on_server"
        if seen.mac.adr is False:
            return "adr_off"
        if self._region_name(state) is None:
            return "region_unknown"
        if self._record_of(state.device).given_up_at == state.totals.restarts:
            return "refused_twice"
        return self._listed[state.device].obstacle

    def _tell_news(self, state: DeviceState) -> None:
        """Tell the device stage what the server says of a device, if that has changed."""
        seen, listed = self._seen.get(state.device), self._listed.get(state.device)
        if seen is None or (listed and seen.asked_at is None):
            return
        definition = FLEETS.get(self._log, self._fleet) if listed and listed.place else None
        position_m = None
        if listed and listed.place and definition and definition.origin:
            position_m = [round(each, 1) for each in to_metres(listed.place, definition.origin)]
        is_agents = state.profile.has_agent and self._settings.steer == "agent"
        told = Told(
            config=None if is_agents else dict(seen.config),
            obstacle=self._obstacle(state, seen),
            region=self._region_name(state),
            name=listed.name if listed else None,
            position_m=position_m,
        )
        if told != seen.told:
            self._tell(state.device, told=told)
            seen.told = told

    def close(self) -> None:
        """Close the connection to the server. Targets stay as they are."""
        self._server.close()
