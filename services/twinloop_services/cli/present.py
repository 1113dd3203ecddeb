"""Results, laid out for people."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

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
    from twinloop_services.replay.replay import Replayed

_MOST_ROWS = 50
_BARS = "".join(map(chr, range(0x2581, 0x2589)))


def show_estimate(estimate: Estimate, scenario: Scenario) -> None:
    goals = {goal.kpi: goal for goal in scenario.parsed_goals}
    rows = [["KPI", "Value", "90% interval", *(end.title() for end in estimate.ends), "Goal"]]
    for name, value in estimate.kpis.items():
        interval, goal = estimate.intervals[name], goals.get(name)
        rows.append(
            [
                name,
                format_number(value),
                " to ".join(map(format_number, interval)) if interval else "",
                *(format_number(kpis[name]) for kpis in estimate.ends.values()),
                f"{goal.comparison}{goal.bound:g}: {'met' if goal.is_met(value) else 'missed'}"
                if goal
                else "",
            ]
        )
    out.print(format_config(scenario.device_config()))
    print_table(rows)
    if estimate.timeline:
        _show_timeline(estimate.timeline, scenario)
    if estimate.resolution and estimate.resolution.analytic:
        out.print(_levels_in_words(estimate.resolution))
    if estimate.resolution and estimate.resolution.caution:
        out.print(f"Caution: {estimate.resolution.caution}.")


def _show_timeline(timeline: list[Kpis], scenario: Scenario) -> None:
    moving = [name for name in scenario.parameters if len({step[name] for step in timeline}) > 1]
    names, every = (
        ["delivery_pct", "latency_ms", "power_mw", *moving],
        -(-len(timeline) // _MOST_ROWS),
    )
    rows = [
        [f"{number * scenario.run_s:,g}", *(format_number(step[name]) for name in names)]
        for number, step in enumerate(timeline)
    ]
    title = "Under the rule, with mean settings; the KPIs above are of the last third"
    print_table([["From (s)", *names], *rows[::every]], title)


def _levels_in_words(levels: Levels) -> str:
    words = f"{levels.packet:,} devices ran packet by packet, and {levels.analytic:,} were modelled"
    if levels.analytic_error_pct is None:
        return f"{words}, without a check."
    return f"{words}; the model was corrected by up to {levels.analytic_error_pct:.1f} points."


def _sparkline(scores: Sequence[float | None], width: int = 50) -> str:
    """A dot stands for a time when nothing had met the goals."""
    step = max(len(scores) / width, 1)
    shown = [scores[-1 - round(place * step)] for place in range(min(width, len(scores)))][::-1]
    known = [score for score in shown if score is not None] or [0.0]
    low, span = min(known), max(known) - min(known) or 1.0
    bars = _BARS if out.encoding.startswith("utf") else "_,-~=*%#"
    return "".join("." if s is None else bars[round(7 * (s - low) / span)] for s in shown)


def show_search(result: SearchResult) -> None:
    out.print(printable(verdict(result)), end="\n\n")
    print_table(ranking(result.best, result.ranked_kpis), "The best few")
    front = result.pareto_front[:8]
    print_table(ranking(front, result.ranked_kpis), f"Pareto front: the first {len(front)}")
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
        rows.append(
            [
                format_config(answer.config) or "nothing changes",
                format_number(answer.kpis["delivery_pct"]),
                " to ".join(map(format_number, answer.intervals["delivery_pct"] or ())),
                format_number(answer.kpis["power_mw"]),
                format_number(answer.kpis["battery_days"]),
            ]
        )
    if result.what_ifs:
        print_table(rows)
    for caution in dict.fromkeys(answer.caution for answer in result.what_ifs if answer.caution):
        out.print(f"Caution: {caution}.")


def show_replay(result: "Replayed") -> None:
    for problem in result.problems[:5]:
        err.print(printable(f"skipped {problem}"), soft_wrap=True)
    counts = [["Device", "Received", "Missed", "Restarts", "Duplicates", "Packets delivered (%)"]]
    for device in result.devices[:_MOST_ROWS]:
        numbers = device.received, device.missed, device.restarts, device.duplicates
        counts.append([device.id, *(f"{n:,}" for n in numbers), format_number(device.delivery_pct)])
    print_table(counts)
    _show_causes(result)
    for name, fleet in result.fleets.items():
        errors = [
            ["Mean error, before learning", "Twin", "Twin, lately", "Uncalibrated", "Windows"]
        ]
        for kpi, fidelity in fleet.fidelity.items():
            unit = " points" if kpi == "delivery_pct" else "%"
            keys = "calibrated", "recent_calibrated", "uncalibrated"
            figures = (f"{fidelity[key]:.2f}{unit}" for key in keys)
            errors.append([kpi, *figures, f"{fidelity['windows']:,}"])
        if fleet.fidelity:
            print_table(errors)
        out.print(
            printable(f"Advice{f' for {name}' if len(result.fleets) > 1 else ''}: {fleet.decision}")
        )
    advice = [["Device", "Settings", "Why"]]
    for each in result.recommendations[:_MOST_ROWS]:
        radio = {n: v for n, v in each.config.items() if n in ("spreading_factor", "tx_power_dbm")}
        advice.append(
            [each.device, format_config(radio | each.changes).replace(", ", "\n"), each.reason]
        )
    print_table(advice)
    _show_what_ifs(result)
    for warning in result.warnings[:_MOST_ROWS]:
        about = f" about {warning.device}" if warning.device else ""
        out.print(printable(f"Warning{about}: {warning.message}."))
    if len(result.warnings) > _MOST_ROWS:
        out.print(f"There are {len(result.warnings) - _MOST_ROWS:,} more warnings; --json has all.")
    if len(result.devices) > _MOST_ROWS:
        out.print(
            f"These are the first {_MOST_ROWS} of {len(result.devices):,} devices; --json has all."
        )


def show_dead_letters(letters: Sequence[DeadLetter]) -> None:
    rows = [["Received (UTC)", "Topic", "Reason", "Payload"]]
    for letter in letters[-_MOST_ROWS:]:
        received = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(letter.received))
        rows.append(
            [received, letter.topic, letter.reason, letter.payload[:60].decode(errors="replace")]
        )
    if letters:
        print_table(rows)
    out.print(f"{len(letters):,} dead letters.")
