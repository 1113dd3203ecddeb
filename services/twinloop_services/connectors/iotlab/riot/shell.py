"""One node's shell. Its input buffer is small, so it gets one short command at a time."""

import re
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

LONGEST_LINE = 63  # with the newline, it fills RIOT's input buffer
PATIENCE_S = 3.0  # for an answer; enough for a round trip through SSH

OnAnswer = Callable[[str, float], None]  # what the node printed, and when it ended


class _Question(NamedTuple):
    line: str
    last_words: str
    on_answer: OnAnswer


class Shell:
    """A queue of commands. The prompt ends no line, so an answer is known by its last words."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._waiting: deque[_Question] = deque()
        self._deadline: float | None = None  # set while the first question is open
        self._answer = ""

    @property
    def backlog(self) -> int:
        """How many commands have not been answered."""
        return len(self._waiting)

    def ask(self, line: str, last_words: str, on_answer: OnAnswer) -> None:
        """Queue a command. If its last words never come, ``on_answer`` gets what did.

        :param last_words: a regular expression
        """
        assert len(line) <= LONGEST_LINE, line
        self._waiting.append(_Question(line, last_words, on_answer))

    def take_line(self, text: str, now: float) -> None:
        """Add a line to the open answer."""
        if self._deadline is None:
            return
        self._answer = f"{self._answer[-8_000:]}{text}\n"
        if re.search(self._waiting[0].last_words, self._answer):
            self._close(now)
            self.tick(now)

    def tick(self, now: float) -> None:
        """Give up on an answer that is overdue, and write the next command."""
        if self._deadline is not None and now > self._deadline:
            self._close(now)
        if self._deadline is None and self._waiting:
            self._deadline, self._answer = now + PATIENCE_S, ""
            self._write(self._waiting[0].line)

    def _close(self, now: float) -> None:
        self._deadline = None
        self._waiting.popleft().on_answer(self._answer, now)

    def forget(self) -> None:
        """Drop every command, as the node has after a reboot."""
        self._waiting.clear()
        self._deadline = None
