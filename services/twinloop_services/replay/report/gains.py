"""What the advice and the what-ifs should gain, and how sure that is."""

from twinloop_services.replay.forecast import Outlook
from twinloop_services.replay.replay import FleetVerdict, Replayed, WhatIf
from twinloop_services.replay.report import words
from twinloop_services.replay.report.blocks import Block, Cell, Figure, Section
from twinloop_sim.kpis import format_kpis, format_number
from twinloop_sim.radio.parameters import format_config

_KPIS = {  # each one's heading and unit
    "delivery_pct": ("Delivery", "%"),
    "latency_ms": ("Latency", " ms"),
    "power_mw": ("Power drawn", " mW"),
    "battery_days": ("Battery life", " days"),
}
_COLUMNS = ["Settings", *(heading for heading, _ in _KPIS.values())]
_INTERVALS = (
    "These are means over the fleet in the long run. Under each is its 90% interval: the twin "
    "expects the truth to lie in that range nine times out of ten."
)
_NO_FORECAST = "the twin could not learn enough from this recording to make a forecast"
_FEW_WINDOWS = 10  # with fewer, not even one is expected to miss a 90% interval


def _range(interval: tuple[float, float]) -> str:
    return " to ".join(map(format_number, interval))


def _figure(outlook: Outlook | WhatIf, kpi: str) -> Cell:
    value = outlook.kpis.get(kpi)
    if value is None:
        return "not known"
    _, unit = _KPIS[kpi]
    interval = outlook.intervals.get(kpi)
    return Figure(f"{format_number(value)}{unit}", _range(interval) if interval else "no interval")


def _row(label: str, outlook: Outlook | WhatIf) -> list[Cell]:
    return [label, *(_figure(outlook, kpi) for kpi in _KPIS)]


def _forecast(heading: str, fleet: FleetVerdict) -> Block:
    if fleet.forecast is None:
        return Block(heading, words.sentence(_NO_FORECAST))
    rows = [_row("Today's", fleet.forecast.today)]
    if fleet.forecast.advised:
        rows.append(_row("Advised", fleet.forecast.advised))
    return Block(heading, columns=_COLUMNS, rows=rows)


def _from_and_to(kpi: str, today: Outlook, advised: Outlook) -> str:
    _, unit = _KPIS[kpi]
    before, after = (format_number(outlook.kpis.get(kpi)) for outlook in (today, advised))
    return f"from {before}{unit} to {after}{unit}"


def _gain_in_short(result: Replayed) -> str:
    forecast = next(iter(result.fleets.values())).forecast
    if forecast is None:
        return words.of_largest(result, _NO_FORECAST)
    if forecast.advised is None:
        return words.of_largest(
            result, f"with no change, expect {format_kpis(forecast.today.kpis)}"
        )
    delivery = _from_and_to("delivery_pct", forecast.today, forecast.advised)
    if interval := forecast.advised.intervals.get("delivery_pct"):
        delivery += f" (90% interval: {_range(interval)}%)"
    power = _from_and_to("power_mw", forecast.today, forecast.advised)
    return words.of_largest(result, f"delivery should go {delivery}, and the power drawn {power}")


def expected_gain(result: Replayed) -> Section:
    """Each fleet's forecast, today and as advised."""
    fleets = words.shown_fleets(result)
    blocks = [_forecast(words.fleet_heading(result, name), fleet) for name, fleet in fleets]
    if any(fleet.forecast for _, fleet in fleets):
        blocks.insert(0, Block(text=_INTERVALS))
    return Section("gain", "What that should gain", _gain_in_short(result), blocks)


def what_ifs(result: Replayed) -> Section:
    """The answers to the user's own questions, beside today's settings."""
    forecast = next(iter(result.fleets.values())).forecast
    rows = [_row("Today's", forecast.today)] if forecast else []
    labels_by_caution: dict[str, list[str]] = {}
    for answer in result.what_ifs:
        label = format_config(answer.config) or "nothing changes"
        rows.append(_row(label, answer))
        if answer.caution:
            labels_by_caution.setdefault(answer.caution, []).append(label)
    is_shared = [len(labels) for labels in labels_by_caution.values()] == [len(result.what_ifs)]
    cautions = [
        f"Caution: {caution}."
        if is_shared
        else f"Caution for {' and for '.join(labels)}: {caution}."
        for caution, labels in labels_by_caution.items()
    ]
    table = Block(
        text=f"Each question's settings are given to every device. {_INTERVALS}",
        columns=_COLUMNS,
        rows=rows,
        points=cautions,
    )
    asked = words.counted(len(result.what_ifs), "other choice")
    answer_in_short = words.of_largest(result, f"the twin also tried {asked} of settings")
    return Section("what-if", "What if", answer_in_short, [table])


def _fidelity_row(kpi: str, fidelity: dict[str, float]) -> list[Cell]:
    heading, _ = _KPIS[kpi]
    unit = " points" if kpi == "delivery_pct" else "%"
    keys = "calibrated", "recent_calibrated", "uncalibrated"
    errors = [f"{fidelity[key]:,.2f}{unit}" for key in keys]
    return [heading, *errors, f"{fidelity['coverage_pct']:.0f}%", f"{fidelity['windows']:,}"]


def _fidelity(heading: str, fleet: FleetVerdict) -> Block:
    cautions = fleet.forecast.cautions if fleet.forecast else []
    return Block(
        heading,
        "" if fleet.fidelity else "No prediction could be checked against this recording.",
        columns=[
            "Measure",
            "The twin's error",
            "Its error lately",
            "Without learning",
            "Intervals held",
            "Windows",
        ],
        rows=[_fidelity_row(kpi, fidelity) for kpi, fidelity in fleet.fidelity.items()],
        points=[f"Caution: {caution}." for caution in cautions],
    )


def _certainty_in_short(result: Replayed) -> str:
    fleet = next(iter(result.fleets.values()))
    fidelity = fleet.fidelity.get("delivery_pct")
    if fidelity is None:
        return words.of_largest(result, "no prediction of delivery could be checked")
    answer = words.of_largest(
        result,
        f"over {words.counted(fidelity['windows'], 'window')} of the recording, the twin's "
        f"prediction of delivery was off by {fidelity['calibrated']:.1f} points on average, and "
        f"its 90% intervals held {fidelity['coverage_pct']:.0f}% of the time",
    )
    if fidelity["windows"] < _FEW_WINDOWS:
        answer += " That is too few windows to judge it by."
    if fleet.forecast and fleet.forecast.advised:
        answer += " The advised change itself has only been simulated."
    return answer


def how_sure(result: Replayed) -> Section:
    """How well the twin predicted the recording, and what its forecast must be read with."""
    method = Block(
        text="The twin is a simulation of the fleet that learns from the recording, one short "
        "stretch, or window, at a time. It predicts each window before it learns from it, and "
        "these are its mean errors, beside those of a simulation that learns nothing. The mean "
        "includes its first guesses, which can be far off; lately means about the last ten "
        "windows. All of this tests it only on the settings that the recording holds, so try a "
        "change on a few devices first."
    )
    blocks = [
        _fidelity(words.fleet_heading(result, name), fleet)
        for name, fleet in words.shown_fleets(result)
    ]
    return Section("sure", "How sure this is", _certainty_in_short(result), [method, *blocks])
