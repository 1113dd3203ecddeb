"""One HTML file that needs no network. Text is escaped, whoever wrote it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Template
from plotly.offline import get_plotlyjs

from twinloop_sim.files.text import write_text

# The colours that mean the same in every report.
MEASURED = "#1c2733"  # near black
TWIN = "#1769d2"  # blue
BASELINE = "#d9822b"  # orange, for what the twin is compared with
BAND = "rgba(23, 105, 210, 0.15)"  # the twin's blue, faint, for its intervals
DIAGONAL = "#b8c2cc"  # grey, for the line on which a prediction would be exact


@dataclass(frozen=True)
class Part:
    """One section of a page: a heading, and any of a note, a table and a Plotly figure."""

    heading: str
    note: str = ""
    rows: Sequence[Sequence[str]] = ()  # the first is the header
    figure: Any = None


def _draw(figure: Any) -> str:
    """Give a figure the common style, and return it as HTML."""
    figure.update_layout(
        template="plotly_white",
        font={"family": "system-ui, sans-serif"},
        margin={"l": 60, "r": 10, "t": 50, "b": 45},
        legend={"orientation": "h", "yanchor": "bottom", "y": 1.04, "x": 0},
    )
    return figure.to_html(full_html=False, include_plotlyjs=False, config={"displayModeBar": False})


def write_page(path: Path, title: str, lead: str, parts: Sequence[Part]) -> Path:
    """Write a page with Plotly embedded in it, and return its absolute path.

    :param lead: the paragraph under the title
    """
    template = Template(Path(__file__).with_suffix(".html").read_text("utf-8"), autoescape=True)
    page = template.render(title=title, lead=lead, parts=parts, plotly=get_plotlyjs(), draw=_draw)
    write_text(path, page)
    return path.resolve()
