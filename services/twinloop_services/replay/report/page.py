"""Writes the report as one file, which has no script and loads nothing."""

from collections.abc import Sequence
from pathlib import Path

from jinja2 import Template

from twinloop_services.replay.replay import Replayed
from twinloop_services.replay.report import changes, gains, losses, words
from twinloop_services.replay.report.blocks import MOST_FLEETS
from twinloop_sim.files.text import write_text

_MOST_SOURCES = 5


def _lead(result: Replayed, sources: Sequence[str]) -> str:
    lead = f"A replay of {words.some_of(sources, _MOST_SOURCES)}. Nothing was sent to any device."
    if len(result.fleets) > MOST_FLEETS:
        lead += (
            f" Of its {len(result.fleets):,} fleets, the largest {MOST_FLEETS} have their own "
            "causes, advice and forecasts here."
        )
    return lead


def write_replay_report(path: Path, result: Replayed, sources: Sequence[str]) -> Path:
    """Write what a replay found as one page, and return its absolute path.

    :param sources: the names of the recordings
    """
    sections = [
        losses.who_loses(result),
        losses.why_lost(result),
        changes.what_to_change(result),
        gains.expected_gain(result),
        gains.how_sure(result),
    ]
    if result.what_ifs:
        sections.append(gains.what_ifs(result))
    source = Path(__file__).with_suffix(".html").read_text("utf-8")
    template = Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(lead=_lead(result, sources), sections=sections)
    # A file's name need not be valid text.
    write_text(path, page.encode(errors="replace").decode())
    return path.resolve()
