"""The controller's advice at the end of a recording, explained device by device."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from statistics import median_high

import numpy as np

from twinloop_services.controller.candidates import settings_with
from twinloop_services.controller.records import JOBS, ROLLOUTS
from twinloop_services.controller.requests import submit
from twinloop_services.controller.worker import ControllerWorker
from twinloop_services.replay.forecast import can_predict
from twinloop_sim.arrays import Floats
from twinloop_sim.kpis import format_kpis
from twinloop_sim.radio.parameters import Config, format_config
from twinloop_streams.clock import ManualClock
from twinloop_streams.log.catalogue import DEVICE_STATE, MEMBERS
from twinloop_streams.log.protocol import Log
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.causes import causes_of
from twinloop_streams.twin.measured_links import has_unknown_power
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin

# Packets simulated for each device's own figures. More would be more exact, but take longer.
_PACKETS_PER_DEVICE = 2_000
# For the whole fleet, so that a large one takes a bounded time.
_MOST_PACKETS = 200_000


@dataclass(frozen=True)
class Advice:
    """What the controller decided for a fleet."""

    code: str
    finding: str
    figures: str
    targets: dict[str, Config]  # empty: hold

    @property
    def reason(self) -> str:
        """The finding, followed by the figures if there are any."""
        return f"{self.finding} ({self.figures})" if self.figures else self.finding


@dataclass(frozen=True)
class LinkOutlook:
    """What one device should do under one choice of settings, outside outages."""

    margin_db: float
    delivery_pct: float | None
    power_mw: float | None


@dataclass(frozen=True)
class Recommendation:
    """The settings that one device should have, and why."""

    device: str
    fleet: str
    config: Config
    changes: Config
    reason: str
    previous: Config = field(default_factory=dict)  # today's values of those that change
    # Only for a device that the twin simulates, and whose signal level it knows.
    today: LinkOutlook | None = None
    advised: LinkOutlook | None = None  # None also if it keeps its settings


def ask_controller(log: Log, fleet: str) -> Advice:
    """Have a controller search for better settings, at the moment when the recording ends."""
    now = median_high(state.last_seen for state in DEVICE_STATE.values(log, f"{fleet}/"))
    with closing(ControllerWorker(log, ManualClock(now), is_watching=False)) as controller:
        request = submit(log, fleet, "optimize")
        controller.settle()
    job = JOBS.get(log, f"{fleet}/{request.id}")
    targets: dict[str, Config] = {}
    for rollout in ROLLOUTS.values(log, f"{fleet}/"):
        targets |= rollout.targets
    if job and job.decision:
        return Advice(job.decision.code, job.decision.finding, job.decision.figures, targets)
    why = job.reason if job and job.reason else "the controller did not answer"
    return Advice("refused", why, "", targets)


class _LinkForecasts:
    """Each device's margin and KPIs, with today's settings and with the advised ones."""

    def __init__(self, twin: Twin, targets: dict[str, Config]) -> None:
        self._members = twin.members
        packets = min(_PACKETS_PER_DEVICE * len(twin.members), _MOST_PACKETS)
        sampler = Sampler.of_size(twin.network, 0, packets)
        today_and_advised = [twin.settings, settings_with(twin, targets)]
        self._rates = [sampler.rates(settings) for settings in today_and_advised]
        self._margins_db = [twin.network.margins_db(settings) for settings in today_and_advised]

    def _only(self, row: int) -> Floats:
        return (np.arange(len(self._members)) == row).astype(float)

    def outlook(self, row: int, *, is_advised: bool) -> LinkOutlook:
        """One device's figures, with the advised settings or with today's."""
        kpis = self._rates[is_advised].kpis_of(self._only(row))
        margin_db = float(self._margins_db[is_advised][row])
        return LinkOutlook(margin_db, kpis["delivery_pct"], kpis["power_mw"])

    def describe(self, row: int, *, is_changed: bool) -> str:
        """One device's figures today and, if it is to change, after the change."""
        shown = 2 if is_changed else 1
        only_this_device = self._only(row)
        margin = " to ".join(f"{margins_db[row]:.1f}" for margins_db in self._margins_db[:shown])
        kpis = format_kpis(*(rates.kpis_of(only_this_device) for rates in self._rates[:shown]))
        link = self._members[row].link
        has_outages = link and link.typical and link.typical.in_outages
        scope = "outside outages, " if has_outages else ""
        return f"link margin {margin} dB; {scope}{kpis}"


def _power_caveat(member: Member, today: Config) -> str | None:
    if has_unknown_power(member):
        return "its power is set by ADR, and is not known"
    if "tx_power_dbm" not in member.summary.profile.config:
        return f"its power is not reported, and is taken as {today['tx_power_dbm']} dBm"
    return None


def _replaced(today: Config, changes: Config) -> Config:
    return {name: today[name] for name in changes if name in today}


def recommend(twin: Twin, advice: Advice) -> Iterator[Recommendation]:
    """Spell the advice out for each device, with what the twin knows of its link."""
    fleet = twin.calibration.fleet
    forecasts = _LinkForecasts(twin, advice.targets) if can_predict(twin) else None
    for row, (member, today) in enumerate(zip(twin.members, twin.configs, strict=True)):
        changes = advice.targets.get(member.name, {})
        remarks = []
        outlook_today = outlook_advised = None
        if forecasts and member.has_known_margin:
            remarks.append(forecasts.describe(row, is_changed=bool(changes)))
            outlook_today = forecasts.outlook(row, is_advised=False)
            outlook_advised = forecasts.outlook(row, is_advised=True) if changes else None
        if losses := str(causes_of(member.link) or ""):
            remarks.append(f"it loses frames to: {losses}")
        if not advice.targets:
            remarks.append(advice.finding)
        if caveat := _power_caveat(member, today):
            remarks.append(caveat)
        action = f"set {format_config(changes)}" if changes else "keep its settings"
        yield Recommendation(
            device=member.name,
            fleet=fleet,
            config=today | changes,
            changes=changes,
            reason=f"{action}: {'; '.join(remarks)}",
            previous=_replaced(today, changes),
            today=outlook_today,
            advised=outlook_advised,
        )


def recommend_outside_sample(log: Log, twin: Twin, advice: Advice) -> Iterator[Recommendation]:
    """The advice for the other devices of a large fleet, which follow those of its sample."""
    assert twin.sample is not None
    fleet = twin.calibration.fleet
    for member in MEMBERS.values(log, f"{fleet}/"):
        if member.name in twin.sample.places_m:
            continue
        changes = advice.targets.get(member.name, {})
        action = f"set {format_config(changes)}" if changes else "keep its settings"
        remarks = [
            "it goes by a sampled device with a link like its own"
            if advice.targets
            else advice.finding
        ]
        if losses := str(causes_of(member.link) or ""):
            remarks.append(f"it loses frames to: {losses}")
        today = twin.default_config | member.summary.profile.config
        reason = f"{action}: {'; '.join(remarks)}"
        previous = _replaced(today, changes)
        yield Recommendation(member.name, fleet, today | changes, changes, reason, previous)
