"""Each tutorial is followed from its Markdown, as a reader would follow it.

- A ``toml`` block after "Save ... as `NAME`" is written to that file.
- The commands of a ``console`` block are run. The lines shown under each must appear in its
  output, in order. Any number may differ, and ``...`` stands for what was trimmed.
- A command whose comment says ``until it shows "WORDS"`` asks a running twin. It is repeated
  until it shows them. Its table differs from run to run, so only the headings are compared.
- An ``sh`` block is not run, and must be marked as needing a real server or testbed.
"""

import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support.needs import ROOT
from tests.support.servers import Process, free_port, wait_until

TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
PATIENCE_S = 300  # for one command; the first simulation compiles the kernels
REPEAT_S = 3  # each try starts a process, which takes processor time from the twin

_BLOCK = re.compile(r"((?:^.+\n)+)\n```(\w+)\n((?:.*\n)*?)```$", re.M)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)
_NUMBER = re.compile(r"-?\d+(?:[.,]\d+)*")


class Block(NamedTuple):
    introduction: str  # the paragraph before it
    language: str
    text: str


def blocks_of(markdown):
    return [Block(*found) for found in _BLOCK.findall(markdown)]


def shape(text):
    """The text without its numbers, its rules and its layout."""
    return " ".join(_NUMBER.sub("0", text).replace("─", "").split())


def first_missing(shown, output):
    """The first piece of what is shown that the output lacks, or has out of order."""
    rest = shape(output)
    for piece in filter(None, map(shape, re.split(r"\n|\.\.\.", shown))):
        _, found, rest = rest.partition(piece)
        if not found:
            return piece
    return None


def steady_part(command, shown):
    """The part of what is shown that does not depend on how far a running twin has come."""
    if "until it shows" in command:
        return shown.partition("\n")[0]
    if command.startswith("twinloop what-if"):
        return shown.partition("Caution:")[0]
    return shown


class Reader(ExitStack):
    """A terminal in a stand-in for a clone, with free ports in place of the default ones."""

    def __init__(self, home):
        super().__init__()
        self.folder = home / "twinloop"
        self.folder.mkdir()
        for name in ("docs", "tests"):
            (self.folder / name).symlink_to(ROOT / name)
        self._addresses = {f"127.0.0.1:{port}": f"127.0.0.1:{free_port()}" for port in (8000, 1883)}
        self._env = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "TWINLOOP_URL": self._on_free_ports("http://127.0.0.1:8000"),
        }
        self._jobs = []

    def _on_free_ports(self, text):
        for default, free in self._addresses.items():
            text = text.replace(default, free)
        return text

    def save(self, name, text):
        (self.folder / name).write_text(self._on_free_ports(text))

    def type(self, command):
        """Carry out one command, and return what it printed."""
        command = self._on_free_ports(command)
        if command.startswith("cd "):
            self.folder = (self.folder / command.removeprefix("cd ")).resolve(strict=True)
        elif command.endswith("&"):
            self._start(command.removesuffix("&"))
        elif command.startswith("kill %"):
            for number in re.findall(r"%(\d+)", command):
                assert self._jobs[int(number) - 1].stop() == 0, command
        elif awaited := re.search(r'#.* until it shows "(.+)"', command):
            return wait_until(lambda: self._if_it_shows(command, awaited[1]), PATIENCE_S, command)
        else:
            done = self._run(command)
            assert done.returncode == 0, f"{command}\n{done.stdout}"
            if written := re.search(r"--(?:report|save) (\S+)", command):
                assert (self.folder / written[1]).stat().st_size
            return done.stdout
        return ""

    def _start(self, command):
        # `init` writes the default ports into the configuration.
        for path in self.folder.glob("*.toml"):
            self.save(path.name, path.read_text())
        script = f'cd "$0" && exec {command}'
        job = Process(["bash", "-c", script, self.folder], env=self._env)
        self._jobs.append(self.enter_context(job))

    def _if_it_shows(self, command, words):
        if any(job.process.poll() is not None for job in self._jobs):
            logs = [path.read_text()[-2000:] for path in self.folder.glob("*.log")]
            pytest.fail("\n".join(["a background command has ended", *logs]))
        output = self._run(command).stdout
        if words in output:
            return output
        time.sleep(REPEAT_S)
        return None

    def _run(self, command):
        return subprocess.run(
            ["bash", "-c", command],
            cwd=self.folder,
            env=os.environ | self._env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE_S,
        )


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_reaches_its_end_with_the_output_shown(tutorial, tmp_path):
    with Reader(tmp_path) as reader:
        for introduction, language, text in blocks_of(tutorial.read_text()):
            if name := re.search(r"\b[Ss]ave\s[^.]*?\sas\s`([^`]+)`", introduction):
                reader.save(name[1], text)
            if language != "console":
                continue
            for command, shown in _COMMAND.findall(text):
                output = reader.type(command)
                expected = steady_part(command, shown)
                assert first_missing(expected, output) is None, f"{command}\n{output}"


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda page: page.stem)
def test_only_commands_that_need_a_real_server_or_testbed_are_left_out(tutorial):
    markdown = tutorial.read_text()
    blocks = blocks_of(markdown)
    assert 2 * len(blocks) == markdown.count("```"), "each block needs a paragraph before it"
    for block in blocks:
        if block.language == "sh":
            assert re.search(r"\*\*Needs a real (server|testbed)\.\*\*", block.introduction)


def test_output_may_differ_in_numbers_and_layout_but_not_in_words_or_order():
    shown = "KPI  Value\n...\ndelivery_pct  83.5\n"
    assert first_missing(shown, "KPI Value\n cost 1,000\n delivery_pct   7") is None
    assert first_missing(shown, "KPI Value\n power_mw 83.5") == "delivery_pct 0"
    assert first_missing(shown, "delivery_pct 83.5\nKPI Value") == "delivery_pct 0"
