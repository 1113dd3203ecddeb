"""Results, laid out for people."""

import math
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from msgspec.structs import astuple

from twinloop_services.cli.output import err, out, print_table, printable
from twinloop_services.reports.search import ranking, regressors, verdict
from twinloop_sim.engine.estimate import Estimate, Levels
from twinloop_sim.kpis import Kpis, format_number
from twinloop_sim.radio.parameters import format_config
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.result import SearchResult
from twinloop_streams.messages.device import DeadLetter

if TYPE_CHECKING:
    from twinloop_services.replay.replay import FleetVerdict, Replayed

# Each of these trades completeness for output that can be read in a terminal.
_MOST_ROWS = 50
_MOST_FRONT_ROWS = 8
_MOST_PROBLEMS = 5
_MOST_PAYLOAD_BYTES = 60

_BARS = "".join(map(chr, range(0x2581, 0x2589)))  # Unicode's blocks, from one eighth to full height
_ASCII_BARS = "_,-~=*%#"


def _format_interval(interval: Sequence[float] | None) -> str:
    return " to ".join(map(format_number, interval or ()))


def _kpi_rows(estimate: Estimate, scenario: Scenario) -> list[list[str]]:
    goals = {goal.kpi: goal for goal in scenario.parsed_goals}
    rows = [["KPI", "Value", "90% interval", *(end.title() for end in estimate.ends), "Goal"]]
    for name, value in estimate.kpis.items():
        interval = _format_interval(estimate.intervals[name])
        ends = [format_number(kpis[name]) for kpis in estimate.ends.values()]
        goal_text = ""
        if goal := goals.get(name):
            outcome = "met" if goal.is_met(value) else "missed"
            goal_text = f"{goal.comparison}{goal.bound:g}: {outcome}"
        rows.append([name, format_number(value), interval, *ends, goal_text])
    return rows


def show_estimate(estimate: Estimate, scenario: Scenario) -> None:
    """Print a simulation's configuration, and its KPIs beside the scenario's goals."""
    out.print(format_config(scenario.device_config()))
    print_table(_kpi_rows(estimate, scenario))
    show_mesh(estimate.by_hops, estimate.by_device)
    if estimate.timeline:
        _show_timeline(estimate.timeline, scenario)
    if estimate.resolution and estimate.resolution.analytic:
        out.print(_levels_in_words(estimate.resolution))
    if estimate.resolution and estimate.resolution.caution:
        out.print(f"Caution: {estimate.resolution.caution}.")


def show_mesh(by_hops: list[dict[str, Any]], by_device: list[dict[str, Any]]) -> None:
    """Print a mesh's KPIs by hop count, and the devices that do worst. One hop has neither."""
    worst = sorted(by_device, key=lambda row: row["delivery_pct"] or 0.0)[:_MOST_PROBLEMS]
    titles = "By hop count", "The devices that deliver least (--json has all)"
    for rows, title in zip((by_hops, worst), titles, strict=True):
        if rows:
            cells = [[_format_cell(value) for value in row.values()] for row in rows]
            print_table([list(rows[0]), *cells], title)


def _format_cell(value: str | float | None) -> str:
    return value if isinstance(value, str) else format_number(value)


def _show_timeline(timeline: list[Kpis], scenario: Scenario) -> None:
    """Print evenly spaced steps of a run under a rule, with the parameters that it changed."""
    changed = [name for name in scenario.parameters if len({step[name] for step in timeline}) > 1]
    names = ["delivery_pct", "latency_ms", "power_mw", *changed]
    stride = math.ceil(len(timeline) / _MOST_ROWS)
    rows = [
        [f"{number * scenario.run_s:,g}", *(format_number(step[name]) for name in names)]
        for number, step in enumerate(timeline)
    ]
    title = "Under the rule, with mean settings; the KPIs above are of the last third"
    print_table([["From (s)", *names], *rows[::stride]], title)


def _levels_in_words(levels: Levels) -> str:
    words = f"{levels.packet:,} devices ran packet by packet, and {levels.analytic:,} were modelled"
    if levels.analytic_error_pct is None:
        return f"{words}, without a check."
    return f"{words}; the model was corrected by up to {levels.analytic_error_pct:.1f} points."


def _sparkline(scores: Sequence[float | None], width: int = 50) -> str:
    """Draw scores as a line of bars. A dot stands for a time when nothing had met the goals."""
    stride = max(len(scores) / width, 1)
    count = min(width, len(scores))
    # Counted from the end, so that the final score is always shown.
    shown = [scores[-1 - round(place * stride)] for place in reversed(range(count))]
    known = [score for score in shown if score is not None] or [0.0]
    low = min(known)
    span = (max(known) - low) or 1.0
    bars = _BARS if out.encoding.startswith("utf") else _ASCII_BARS
    tallest = len(bars) - 1
    return "".join(
        "." if score is None else bars[round(tallest * (score - low) / span)] for score in shown
    )


def show_search(result: SearchResult) -> None:
    """Print a search's verdict, its best configurations, its Pareto front and its convergence."""
    out.print(printable(verdict(result)), end="\n\n")
    print_table(ranking(result.best, result.ranked_kpis), "The best few")
    front = result.pareto_front[:_MOST_FRONT_ROWS]
    front_rows = ranking(front, result.ranked_kpis, beside=result.best)
    print_table(front_rows, f"Pareto front: the first {len(front)}")
    if "regressors" in result.details:
        print_table(regressors(result), "Each regressor's choice, evaluated")
    out.print(f"Best score so far: {_sparkline(result.convergence)}")


def _show_causes(result: "Replayed") -> None:
    named = [(device.id, device.causes) for device in result.devices[:_MOST_ROWS]]
    if len(result.devices) > 1:
        named += [(f"All of {name}", fleet.causes) for name, fleet in result.fleets.items()]
    rows = [
        [name, *(f"{share_pct:.1f}" for share_pct in astuple(causes))]
        for name, causes in named
        if causes
    ]
    if rows:
        headings = ["Lost (%)", "Weak signal", "Channels", "Outage", "Collisions", "Unknown"]
        print_table([headings, *rows])


def _show_what_ifs(result: "Replayed") -> None:
    rows = [["What if", "Delivery (%)", "90% interval", "Power (mW)", "Battery (days)"]]
    for answer in result.what_ifs:
        change = format_config(answer.config) or "nothing changes"
        delivery = format_number(answer.kpis["delivery_pct"])
        interval = _format_interval(answer.intervals["delivery_pct"])
        power = format_number(answer.kpis["power_mw"])
        battery = format_number(answer.kpis["battery_days"])
        rows.append([change, delivery, interval, power, battery])
    if result.what_ifs:
        print_table(rows)
    cautions = [answer.caution for answer in result.what_ifs if answer.caution]
    for caution in dict.fromkeys(cautions):  # each once, in order
        out.print(f"Caution: {caution}.")


def _show_counts(result: "Replayed") -> None:
    rows = [["Device", "Received", "Missed", "Restarts", "Duplicates", "Packets delivered (%)"]]
    for device in result.devices[:_MOST_ROWS]:
        counts = device.received, device.missed, device.restarts, device.duplicates
        cells = [f"{count:,}" for count in counts]
        rows.append([device.id, *cells, format_number(device.delivery_pct)])
    print_table(rows)


def _show_fidelity(fleet: "FleetVerdict") -> None:
    if not fleet.fidelity:
        return
    rows = [["Mean error, before learning", "Twin", "Twin, lately", "Uncalibrated", "Windows"]]
    keys = "calibrated", "recent_calibrated", "uncalibrated"
    for kpi, fidelity in fleet.fidelity.items():
        unit = " points" if kpi == "delivery_pct" else "%"
        errors = [f"{fidelity[key]:.2f}{unit}" for key in keys]
        rows.append([kpi, *errors, f"{fidelity['windows']:,}"])
    print_table(rows)


def _show_fleets(result: "Replayed") -> None:
    for name, fleet in result.fleets.items():
        _show_fidelity(fleet)
        heading = f"Advice for {name}" if len(result.fleets) > 1 else "Advice"
        out.print(printable(f"{heading}: {fleet.decision}"))


def _show_recommendations(result: "Replayed") -> None:
    rows = [["Device", "Settings", "Why"]]
    always_shown = "spreading_factor", "tx_power_dbm"
    for advice in result.recommendations[:_MOST_ROWS]:
        radio = {name: value for name, value in advice.config.items() if name in always_shown}
        settings = format_config(radio | advice.changes).replace(", ", "\n")
        rows.append([advice.device, settings, advice.reason])
    print_table(rows)


def _show_warnings(result: "Replayed") -> None:
    for warning in result.warnings[:_MOST_ROWS]:
        about = f" about {warning.device}" if warning.device else ""
        out.print(printable(f"Warning{about}: {warning.message}."))
    if len(result.warnings) > _MOST_ROWS:
        out.print(f"There are {len(result.warnings) - _MOST_ROWS:,} more warnings; --json has all.")


def show_replay(result: "Replayed") -> None:
    """Print what a recording held, what the twin learned from it, and what it advises."""
    for problem in result.problems[:_MOST_PROBLEMS]:
        err.print(printable(f"skipped {problem}"), soft_wrap=True)
    _show_counts(result)
    _show_causes(result)
    _show_fleets(result)
    _show_recommendations(result)
    _show_what_ifs(result)
    _show_warnings(result)
    devices = len(result.devices)
    if devices > _MOST_ROWS:
        out.print(f"These are the first {_MOST_ROWS} of {devices:,} devices; --json has all.")


def show_dead_letters(letters: Sequence[DeadLetter]) -> None:
    """Print the last of the messages that could not be used, and how many there are."""
    rows = [["Received (UTC)", "Topic", "Reason", "Payload"]]
    for letter in letters[-_MOST_ROWS:]:
        received = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(letter.received))
        payload = letter.payload[:_MOST_PAYLOAD_BYTES].decode(errors="replace")
        rows.append([received, letter.topic, letter.reason, payload])
    if letters:
        print_table(rows)
    out.print(f"{len(letters):,} dead letters.")
