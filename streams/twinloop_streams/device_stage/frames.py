"""The frames of a LoRaWAN device, which the fleet stage learns its link from."""

from typing import Any

from twinloop_sim.radio.regions import NARROW_KHZ
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.messages.device import Frame, Reception, Report, Telemetry, Uplink

MAX_WINDOW_FRAMES = 100  # a window closes at this many, however short it has been
# A device or its server may choose these anew for each frame. That is no new configuration.
SET_FOR_EACH_FRAME = ("spreading_factor", "coding_rate", "confirmed", "bandwidth_khz")
_MOST_COPIES = 15
_CONFIRMED_MEMORY = 20  # frames; fewer would follow a real change sooner, and waver more


def _frame_of(state: DeviceState, report: Report, telemetry: Telemetry, missed: int) -> Frame:
    # Stored telemetry may lack the uplink, and then has only the best gateway's levels.
    uplink = telemetry.uplink or Uplink(0, [Reception("", report.rssi_dbm, report.snr_db)])
    return Frame(
        counter=report.seq,
        time=report.time or telemetry.received,
        missed=missed,
        spreading_factor=(report.config or {}).get("spreading_factor"),
        tx_power_dbm=state.profile.config.get("tx_power_dbm"),
        uplink=uplink,
        nb_trans=min(max(int(state.profile.config.get("nb_trans", 1)), 1), _MOST_COPIES),
    )


def add_frame(state: DeviceState, report: Report, telemetry: Telemetry, missed: int) -> None:
    """Add the newest frame to the open window. ``missed`` counters were skipped before it."""
    frame = _frame_of(state, report, telemetry, missed)
    state.frames.append(frame)
    state.profile.adr = frame.uplink.adr


def add_late_frame(state: DeviceState, report: Report, telemetry: Telemetry) -> None:
    """Put a frame in the gap that it had left, if that gap is in the open window."""
    for place, later in enumerate(state.frames):
        behind = later.counter - report.seq
        if 0 < behind <= later.missed:
            state.frames.insert(place, _frame_of(state, report, telemetry, later.missed - behind))
            later.missed = behind - 1
            return


def usual_settings(state: DeviceState, report: Report) -> dict[str, Any]:
    """A frame's settings, with ``confirmed`` as most of the device's recent frames have it."""
    config = dict(report.config or {})
    if "spreading_factor" in config and "bandwidth_khz" in state.profile.config:
        config.setdefault("bandwidth_khz", NARROW_KHZ)  # only a wide frame names it
    if "confirmed" in config:
        gain = 1 / min(state.totals.reports, _CONFIRMED_MEMORY)
        state.confirmed_share += gain * (bool(config["confirmed"]) - state.confirmed_share)
        config["confirmed"] = state.confirmed_share > 0.5
    return config
