"""Results, laid out for people."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from twinloop_services.cli.output import err, out, print_table, printable
from twinloop_sim.engine.estimate import Estimate
from twinloop_sim.kpis import format_number
from twinloop_sim.radio.parameters import format_config
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.result import Ranked, SearchResult

if TYPE_CHECKING:
    from twinloop_services.replay.replay import Replayed

_MOST_ROWS = 50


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


def ranking(ranked: Sequence[Ranked], kpis: Sequence[str]) -> list[list[str]]:
    rows = [[*ranked[0].config, *kpis, "score"]]
    for each in ranked:
        values = [
            str(value).lower() if isinstance(value, bool) else str(value)
            for value in each.config.values()
        ]
        score = f"{each.score:.4f}" + ("" if each.meets_goals else " (misses)")
        rows.append([*values, *(format_number(each.kpis.get(kpi)) for kpi in kpis), score])
    return rows


def show_search(result: SearchResult) -> None:
    how = ", ".join(filter(None, [result.method, result.details.get("surrogate")]))
    verdict = "Best" if result.meets_goals else "Nothing met the goals. Nearest"
    out.print(
        printable(
            f"{verdict} of {result.evaluations:,} tried ({how}): {format_config(result.config)}"
        )
    )
    if result.binding_goals:
        effect = "rules out higher scores" if result.meets_goals else "is missed"
        out.print(f"{' and '.join(result.binding_goals)} {effect}.")
    out.print()
    print_table(ranking(result.best, result.ranked_kpis), "The best few")
    front = result.pareto_front[:10]
    print_table(ranking(front, result.ranked_kpis), f"Pareto front: the first {len(front)}")


def show_replay(result: "Replayed") -> None:
    for problem in result.problems[:5]:
        err.print(printable(f"skipped {problem}"), soft_wrap=True)
    if result.rejected:
        err.print(f"{result.rejected:,} lines could not be used.")
    counts = [["Device", "Received", "Missed", "Restarts", "Duplicates", "Delivery (%)"]]
    for device in result.devices[:_MOST_ROWS]:
        numbers = device.received, device.missed, device.restarts, device.duplicates
        counts.append([device.id, *(f"{n:,}" for n in numbers), format_number(device.delivery_pct)])
    print_table(counts)
    for name, verdict in result.fleets.items():
        errors = [["Mean error, before learning", "Twin", "Uncalibrated", "Windows"]]
        for kpi, fidelity in verdict.fidelity.items():
            unit = " points" if kpi == "delivery_pct" else "%"
            both = (f"{fidelity[key]:.2f}{unit}" for key in ("calibrated", "uncalibrated"))
            errors.append([kpi, *both, f"{fidelity['windows']:,}"])
        if verdict.fidelity:
            print_table(errors)
        out.print(
            printable(
                f"Advice{f' for {name}' if len(result.fleets) > 1 else ''}: {verdict.decision}"
            )
        )
    advice = [["Device", "Settings", "Why"]]
    for each in result.recommendations[:_MOST_ROWS]:
        radio = {n: v for n, v in each.config.items() if n in ("spreading_factor", "tx_power_dbm")}
        advice.append(
            [each.device, format_config(radio | each.changes).replace(", ", "\n"), each.reason]
        )
    print_table(advice)
    if len(result.devices) > _MOST_ROWS:
        out.print(
            f"These are the first {_MOST_ROWS} of {len(result.devices):,} devices; --json has all."
        )
