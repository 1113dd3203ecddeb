"""What to change."""

from collections import Counter

from twinloop_services.replay.advice import Recommendation
from twinloop_services.replay.replay import FleetVerdict, Replayed
from twinloop_services.replay.report import words
from twinloop_services.replay.report.blocks import MOST_DEVICES, MOST_ITEMS, Block, Cell, Section
from twinloop_services.replay.report.losses import worst_first
from twinloop_sim.kpis import format_number
from twinloop_sim.radio.parameters import format_config

_BECOMES = "\N{RIGHTWARDS ARROW}"  # "to" would read as an interval
_LEAST_TO_GROUP = 6  # changed devices; fewer are taken in at a glance
_AIMS = {
    "meets_goals": "The change should meet the goals, which are missed or at risk today",
    "nearer_to_goals": "No settings meet all of the goals, and these come nearest",
    "better_score": "The goals are met today, and the change gives a better balance of delivery, "
    "latency and power",
}


def _verdict(fleet: FleetVerdict, changed: int) -> str:
    goals = f"The goals are: {', '.join(fleet.goals)}."
    if fleet.outages:
        goals += " They leave out the outages, which the gains on this page include."
    if not changed:
        return f"Change nothing: {fleet.finding}. {goals}"
    if fleet.code in _AIMS:
        return f"{_AIMS[fleet.code]}. {goals}"
    return words.sentence(fleet.finding)


def _groups(changed: list[Recommendation]) -> Block:
    counts = Counter(format_config(each.changes) for each in changed)
    return Block(
        columns=["New settings", "Devices"],
        rows=[[config, f"{count:,}"] for config, count in counts.most_common(MOST_ITEMS)],
        note=words.left_out(len(counts), MOST_ITEMS, "group"),
    )


def _device_row(result: Replayed, advice: Recommendation) -> list[Cell]:
    label = words.device_label(result, advice.fleet, advice.device)
    change = "\n".join(
        f"{name}: {advice.previous.get(name, 'not known')} {_BECOMES} {value}".lower()
        for name, value in advice.changes.items()
    )
    today, advised = advice.today, advice.advised
    if today is None or advised is None:
        return [label, change, "not forecast", "not forecast", "not forecast"]
    return [
        label,
        change,
        f"{format_number(today.delivery_pct)} {_BECOMES} {format_number(advised.delivery_pct)}%",
        f"{format_number(today.power_mw)} {_BECOMES} {format_number(advised.power_mw)} mW",
        f"{today.margin_db:.1f} {_BECOMES} {advised.margin_db:.1f} dB",
    ]


def _devices(result: Replayed, changed: list[Recommendation]) -> Block:
    places = {(each.fleet, each.id): at for at, each in enumerate(worst_first(result.devices))}
    ranked = sorted(changed, key=lambda each: places[each.fleet, each.device])
    return Block(
        "Device by device",
        "The worst device is first. Each figure goes from today's settings to the new ones, and "
        "leaves outages out. The link margin is how far the signal lies above the weakest that "
        "can be received.",
        columns=["Device", "Change", "Delivery", "Power drawn", "Link margin"],
        rows=[_device_row(result, advice) for advice in ranked[:MOST_DEVICES]],
        note=words.left_out(len(ranked), MOST_DEVICES, "change"),
    )


def _in_short(result: Replayed, changed: list[Recommendation]) -> str:
    if not changed:
        finding = next(iter(result.fleets.values())).finding
        return f"Nothing. {words.of_largest(result, finding)}"
    devices = words.counted(len(result.devices), "device")
    if all(advice.changes == changed[0].changes for advice in changed):
        return f"On {len(changed):,} of {devices}, set {format_config(changed[0].changes)}."
    settings = sorted({name for advice in changed for name in advice.changes})
    return f"On {len(changed):,} of {devices}, change {', '.join(settings)}."


def what_to_change(result: Replayed) -> Section:
    """Each fleet's advice, and then each device's."""
    changed = [advice for advice in result.recommendations if advice.changes]
    blocks = []
    for name, fleet in words.shown_fleets(result):
        own = [advice for advice in changed if advice.fleet == name]
        blocks.append(Block(words.fleet_heading(result, name), _verdict(fleet, len(own))))
        if len(own) >= _LEAST_TO_GROUP:
            blocks.append(_groups(own))
    if changed:
        blocks.append(_devices(result, changed))
    return Section("change", "What to change", _in_short(result, changed), blocks)
