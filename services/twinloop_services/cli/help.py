"""Help in the user's words. Typer by itself shows Python's types, such as ``<list[str]>``."""

import re
from typing import Any

import typer
from typer.core import TyperCommand

# What an option's value is called, by the type that Typer would show, unless it has a metavar.
_VALUE_NAMES = {"int": "N", "float": "NUMBER", "path": "PATH", "str": "NAME"}
_TYPE = re.compile(r"<(?:list\[)?(?P<type>\w+)[^>]*>")
_NUMBER = r"[-+.e\d]+"
_RANGE = re.compile(rf"(?:(?P<low>{_NUMBER})<=x<=(?P<high>{_NUMBER})|x>=(?P<least>{_NUMBER}))")


def _range_in_words(found: re.Match[str]) -> str:
    if found["least"]:
        return f"at least {float(found['least']):,.9g}"
    return f"from {float(found['low']):,.9g} to {float(found['high']):,.9g}"


def _argument_name(argument: Any) -> str:
    """An argument's name in capitals, with dots if there may be several."""
    name: str = argument.metavar or argument.name.upper()
    return name if argument.nargs == 1 else f"{name}..."


def _row(parameter: Any, name: str, text: str) -> tuple[str, str]:
    """Reword the row that Typer made for one argument or option."""
    text = _RANGE.sub(_range_in_words, text)
    if parameter.param_type_name == "argument":
        return _argument_name(parameter), text
    return _TYPE.sub(lambda found: _VALUE_NAMES[found["type"].lower()], name), text


class PlainCommand(TyperCommand):
    """A command whose help names each value by what it is for."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if each.param_type_name == "argument"]
        names = [_argument_name(a) if a.required else f"[{_argument_name(a)}]" for a in arguments]
        return ["[OPTIONS]", *names]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for kind, heading in ("argument", "Arguments"), ("option", "Options"):
            rows = [
                _row(parameter, *record)
                for parameter in self.get_params(ctx)
                if parameter.param_type_name == kind and (record := parameter.get_help_record(ctx))
            ]
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)


def use_plain_help(app: typer.Typer) -> None:
    """Give plain help to every command of an app, and of the groups in it."""
    for command in app.registered_commands:
        command.cls = PlainCommand
    for group in app.registered_groups:
        if group.typer_instance:
            use_plain_help(group.typer_instance)
