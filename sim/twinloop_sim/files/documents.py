"""The one reader for TOML and JSON documents, and their check against a model."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from twinloop_sim.errors import InputError, LimitError, unknown
from twinloop_sim.files.text import read_text


class Section(BaseModel):
    """A frozen part of a document. An unknown key is an error that suggests a known one."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, serialize_by_alias=True
    )

    @model_validator(mode="before")
    @classmethod
    def _keys_are_known(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in keys:
                    raise InputError(unknown("key", str(key), keys))
        return data


SectionT = TypeVar("SectionT", bound=Section)


def read_document(path: Path) -> dict[str, Any]:
    """Read a file as JSON if it starts with a brace, and else as TOML."""
    text = read_text(path)
    try:
        return json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except RecursionError as error:
        raise LimitError(f"{path}: nested too deeply") from error
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error


def describe(problem: Mapping[str, Any]) -> str:
    """Put one of pydantic's validation errors into words, as its place and its cause.

    >>> describe({"loc": ("radio", "tx_power_dbm"), "type": "missing"})
    'radio.tx_power_dbm: is required'
    """
    place = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        cause = "is required"
    else:
        message = problem["msg"]
        cause = f"{message[0].lower()}{message[1:]}, not {problem['input']!r:.60}"
    return f"{place}: {cause}" if place else cause


def validate(model: type[SectionT], data: Any, source: object) -> SectionT:
    """Check data against a model, and report the first problem as one of Twinloop's errors.

    :param source: Where the data came from, such as a path. The error's message starts with it.
    """
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        cause = problem.get("ctx", {}).get("error")
        error_type = LimitError if isinstance(cause, LimitError) else InputError
        raise error_type(f"{source}: {describe(problem)}") from error
