"""The docs' examples are run, and their links and commands are checked."""

import json
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import typer.main

from tests.support.needs import ROOT
from tests.support.servers import twinloop
from twinloop_services.cli import app
from twinloop_services.connectors.native.messages import decode_device_message
from twinloop_services.serve.settings import Settings
from twinloop_sim import load_scenario
from twinloop_sim.scenario.routing import Routing

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A tutorial's commands depend on each other, so test_tutorials.py runs them.
REFERENCE = [page for page in PAGES if page.parent.name != "tutorials"]


def blocks(language, pages=PAGES):
    pattern = re.compile(rf"^ *```{language}\n(.*?)^ *```", re.M | re.S)
    return [
        pytest.param(text, id=page.stem)
        for page in pages
        for text in pattern.findall(page.read_text())
    ]


@pytest.mark.parametrize("text", blocks("console", REFERENCE))
def test_a_console_session_runs(text, tmp_path):
    for line in re.findall(r"^\$ twinloop (.*)", text, re.M):
        done = twinloop(*shlex.split(line), cwd=tmp_path)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("text", blocks("python"))
def test_a_python_example_runs(text, tmp_path):
    subprocess.run([sys.executable, "-c", text], cwd=tmp_path, check=True)


@pytest.mark.parametrize("text", blocks("toml"))
def test_a_file_is_valid(text, monkeypatch):
    monkeypatch.chdir(ROOT / "docs" / "tutorials" / "samples")  # a scenario may name one
    document = tomllib.loads(text)
    if "technology" in document:
        load_scenario(document)
    elif document.keys() == {"routing"}:
        Routing.model_validate(document["routing"])
    else:
        Settings.model_validate(document)


@pytest.mark.parametrize("text", blocks("json"))
def test_a_report_decodes(text):
    assert (
        decode_device_message("twin/f/d/up", text.encode(), 0.0).report.seq
        == json.loads(text)["seq"]
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_that_need_a_server_or_your_files_at_least_have_the_flags_shown(page):
    for line in re.findall(r"(?:^ *|`)twinloop ([a-z][^`#\n]*)", page.read_text(), re.M):
        command, words = typer.main.get_command(app), shlex.split(line)
        while hasattr(command, "commands") and words:
            command = command.commands[words.pop(0)]
        flags = {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= flags | {"--help"}, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert heading in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ]
