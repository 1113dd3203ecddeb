import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from twinloop_services.cli import app

PYTHON = re.compile(r"<\w[^>]*>|\b(str|int|float|bool|list\[|tuple|None)\b|[{}]|x[<>]=")


def walk(command, words=()):
    yield " ".join(words), command
    for name, below in getattr(command, "commands", {}).items():
        yield from walk(below, (*words, name))


COMMANDS = dict(walk(get_command(app)))


def help_of(words):
    done = CliRunner().invoke(app, [*words.split(), "--help"], prog_name="twinloop")
    assert done.exit_code == 0
    return done.output


@pytest.mark.parametrize("words", COMMANDS)
def test_help_explains_every_parameter_and_shows_no_python(words):
    text = help_of(words)
    assert PYTHON.search(text) is None
    for parameter in COMMANDS[words].params:
        assert parameter.help, parameter.name
        assert parameter.param_type_name == "argument" or parameter.opts[0] in text


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("replay", "twinloop replay [OPTIONS] FILE... Learn"),
        ("what-if", "[OPTIONS] FLEET [KEY=VALUE...] Predict"),
        ("serve", "--role NAME"),
        ("iotlab sweep", "--seconds NUMBER For each. [default: 60; from 1 to 86,400]"),
    ],
)
def test_values_and_their_ranges_are_named_in_words(words, expected):
    assert expected in " ".join(help_of(words).split())
