"""What the report is made of. All of it is plain text, which the template escapes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

# These bound the page, whatever the size of the fleet. `--json` has everything.
MOST_DEVICES = 50
MOST_FLEETS = 10
MOST_ITEMS = 20


@dataclass(frozen=True)
class Bar:
    """A cell that draws parts of a whole from left to right, above its text."""

    text: str
    parts: Sequence[tuple[str, float]]  # each one's class in the style sheet, and its width in %


@dataclass(frozen=True)
class Figure:
    """A cell with a number, and in smaller print how sure it is."""

    text: str
    detail: str


Cell = str | Bar | Figure


@dataclass(frozen=True)
class Block:
    """Any of a heading, a paragraph, a table, a list and a closing note, shown in that order."""

    heading: str = ""
    text: str = ""
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[Cell]] = ()
    points: Sequence[str] = ()
    terms: Sequence[tuple[str, str, str]] = ()  # each one's class of colour, name and meaning
    note: str = ""


@dataclass(frozen=True)
class Section:
    """The answer to one question: in a sentence for the top of the page, and then in full."""

    anchor: str
    question: str
    answer: str
    blocks: Sequence[Block] = field(default_factory=list)
