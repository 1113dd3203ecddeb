"""Who loses packets, and why."""

from collections import defaultdict
from datetime import UTC, datetime

from msgspec import structs

from twinloop_services.replay.replay import DeviceCount, Replayed
from twinloop_services.replay.report import words
from twinloop_services.replay.report.blocks import (
    MOST_DEVICES,
    MOST_ITEMS,
    Bar,
    Block,
    Cell,
    Section,
)
from twinloop_streams.twin.causes import Causes, NamedOutage
from twinloop_streams.twin.notices import Notice

_MOST_OF_A_KIND = 5  # warnings with one code, so that a common one does not bury the others
_MOST_NAMES = 5
_MEANINGS = {
    "weak_signal": "The frame arrived too faint. A slower rate, more power or a nearer gateway "
    "helps.",
    "channels": "Particular frequencies lose more than the others. Look for interference, and "
    "check the gateway's channel plan.",
    "outage": "A gateway or the server was down. No radio setting helps.",
    "collisions": "Frames overlapped on the air. Shorter or fewer frames help.",
    "unknown": "None of the other causes shows in the recording, so settings may not help.",
}


def worst_first(devices: list[DeviceCount]) -> list[DeviceCount]:
    """Order devices by their delivery. Those whose delivery is not known come last."""
    return sorted(devices, key=lambda each: (each.delivery_pct is None, each.delivery_pct, each.id))


def _lost(device: DeviceCount) -> int:
    return 0 if device.delivery_pct is None else max(device.sent - device.delivered, 0)


def _causes_bar(causes: Causes) -> Bar:
    return Bar(str(causes) or "each under 1%", list(structs.asdict(causes).items()))


def _device_row(result: Replayed, device: DeviceCount) -> list[Cell]:
    label = words.device_label(result, device.fleet, device.id)
    if device.delivery_pct is None:
        return [label, "not known", "not known", f"{device.restarts:,}", "not known"]
    causes: Cell = "none"
    if _lost(device) and device.causes:
        causes = _causes_bar(device.causes)
    elif _lost(device):
        causes = Bar("not known", [("unknown", 100 - device.delivery_pct)])
    lost = f"{_lost(device):,} of {device.sent:,}"
    return [label, words.percent(device.delivery_pct), lost, f"{device.restarts:,}", causes]


def _who_in_short(result: Replayed, ranked: list[DeviceCount]) -> str:
    known = [device for device in ranked if device.delivery_pct is not None]
    if not known:
        return "The recording does not tell how many packets were lost."
    sent = sum(device.sent for device in known)
    lost = sum(map(_lost, known))
    if not lost:
        return f"No packet was lost, of {sent:,} sent."
    worst = known[0]
    return (
        f"Of {words.counted(sent, 'packet')} from {words.counted(len(known), 'device')}, "
        f"{words.percent(100 * lost / sent)} were lost. The worst device is "
        f"{words.device_label(result, worst.fleet, worst.id)}, which delivered "
        f"{words.percent(worst.delivery_pct)}."
    )


def who_loses(result: Replayed) -> Section:
    """The devices, worst first."""
    ranked = worst_first(result.devices)
    table = Block(
        text="The worst device is first. Delivery and losses are counted over the whole recording. "
        "The causes are the twin's estimate for the long run, in percent of the packets sent, so "
        "they may not add up to the counted loss.",
        columns=["Device", "Delivery", "Packets lost", "Restarts", "Causes of loss"],
        rows=[_device_row(result, device) for device in ranked[:MOST_DEVICES]],
        note=words.left_out(len(ranked), MOST_DEVICES, "device"),
    )
    return Section("who", "Who loses packets", _who_in_short(result, ranked), [table])


def _causes(result: Replayed) -> Block:
    rows: list[list[Cell]] = [
        [name, _causes_bar(fleet.causes)]
        for name, fleet in words.shown_fleets(result)
        if fleet.causes
    ]
    if not rows:
        return Block(
            text="Losses can be told apart by cause only in a recording of single LoRaWAN frames "
            "that is long enough to learn from."
        )
    terms = [(name, name.replace("_", " ").capitalize(), text) for name, text in _MEANINGS.items()]
    return Block("Causes", columns=["Fleet", "Share of all packets sent"], rows=rows, terms=terms)


def _outage_row(outage: NamedOutage) -> list[Cell]:
    gateway = f"Gateway {outage.gateways[0]}" if outage.gateways[0] else "The gateway"
    culprit = {
        "gateway": gateway,
        "server": "The server, or the connection to it",
        "gateway_or_server": f"{gateway}, or the server",
    }[outage.of]
    start = datetime.fromtimestamp(outage.start, UTC).strftime("%Y-%m-%d %H:%M")
    return [culprit, start, f"{(outage.end - outage.start) / 3_600:.1f}", f"{outage.devices:,}"]


def _outages(outages: list[NamedOutage]) -> Block:
    longest = sorted(outages, key=lambda outage: outage.start - outage.end)[:MOST_ITEMS]
    text = "The longest is first. No radio setting would have helped during these."
    if any(outage.devices == 1 for outage in longest):
        text += " Where only one device shows an outage, it may have been shielded instead."
    return Block(
        "Outages",
        text,
        columns=["What failed", "From (UTC)", "Hours", "Devices"],
        rows=[_outage_row(outage) for outage in longest],
        note=words.left_out(len(outages), MOST_ITEMS, "outage"),
    )


def _warnings_of_a_kind(notices: list[Notice]) -> list[str]:
    """One line for each distinct message, with the devices that share it."""
    devices_by_message: dict[str, list[str]] = defaultdict(list)
    for notice in notices:
        devices_by_message[notice.message] += [notice.device] if notice.device else []
    lines = [
        f"{words.some_of(devices, _MOST_NAMES)}: {message}." if devices else words.sentence(message)
        for message, devices in list(devices_by_message.items())[:_MOST_OF_A_KIND]
    ]
    if (rest := len(devices_by_message) - _MOST_OF_A_KIND) > 0:
        lines[-1] += f" ({rest:,} more of this kind; replay --json gives all.)"
    return lines


def _warnings(result: Replayed) -> list[str]:
    """The warnings, kind by kind, with the worst devices first in each. Outages have a table."""
    places = {device.id: place for place, device in enumerate(worst_first(result.devices))}
    by_code: dict[str, list[Notice]] = defaultdict(list)
    for notice in sorted(result.warnings, key=lambda each: places.get(each.device or "", -1)):
        if notice.code != "outage":
            by_code[notice.code].append(notice)
    return [line for notices in by_code.values() for line in _warnings_of_a_kind(notices)]


def _why_in_short(result: Replayed, outages: int) -> str:
    causes = next(iter(result.fleets.values())).causes
    if causes is None:
        answer = "This recording does not show the causes of loss."
    elif str(causes):
        answer = words.of_largest(
            result, f"the shares of all packets lost to each cause are: {causes}"
        )
    else:
        answer = words.of_largest(result, "no cause costs as much as 1% of the packets")
    return f"{answer} The twin found {words.counted(outages, 'outage')}." if outages else answer


def why_lost(result: Replayed) -> Section:
    """The causes of loss, the outages and the warnings."""
    outages = [outage for fleet in result.fleets.values() for outage in fleet.outages]
    blocks = [_causes(result)]
    if outages:
        blocks.append(_outages(outages))
    if warnings := _warnings(result):
        blocks.append(Block("Warnings", points=warnings))
    return Section("why", "Why", _why_in_short(result, len(outages)), blocks)
