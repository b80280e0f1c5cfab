"""TOML files checked against a pydantic model, with errors that name key, value and rule."""

import difflib
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from qkdpp.errors import SettingsError, shown
from qkdpp.textfiles.decoding import decode

MAX_FILE_BYTES = 1024 * 1024
# The parser's time and memory grow with the square of the parts in a dotted key.
_MAX_DOTS_IN_KEY = 32
_MAX_PROBLEMS = 10

Model = TypeVar("Model", bound=BaseModel)


class RuleError(ValueError):
    """Raised by a section's validator to blame one key below that section."""

    def __init__(self, key: str, value: object, rule: str) -> None:
        super().__init__(rule)
        self.key, self.value = key, value


def near_match(word: str, known: Iterable[str]) -> str:
    """A hint for a word that is not among `known`."""
    known = list(known)
    close = difflib.get_close_matches(word[:100].lower(), known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Expected one of: {', '.join(known)}."


class Section(BaseModel):
    """One TOML table. It converts no types and takes no unknown key."""

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise RuleError(key, data[key], f"unknown key. {near_match(key, cls.model_fields)}")
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.check()
        return self

    def check(self) -> None:
        """Raise RuleError if the section's keys do not fit together."""


def read_limited(path: Path, error: type[SettingsError]) -> bytes:
    """The bytes of a settings file, without reading on past the size limit."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as cause:
        raise error(f"{path}: cannot be read: {cause.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise error(f"{path}: larger than the limit of {MAX_FILE_BYTES:,} bytes (1 MiB)")
    return content


def parse_toml(content: bytes, origin: str, error: type[SettingsError]) -> dict[str, Any]:
    text = decode(content)
    for number, line in enumerate(text.split("\n"), 1):
        if any(_dotted_too_deep(part) for part in line.partition("#")[0].split(",")):
            raise error(f"{origin}: line {number} has a key of over {_MAX_DOTS_IN_KEY} parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise error(f"{origin}: not valid TOML: nested too deeply") from None
    except ValueError as cause:
        raise error(f"{origin}: not valid TOML: {cause}{_quoted_line(text, cause)}") from None


def _dotted_too_deep(text: str) -> bool:
    return text.count(".") > _MAX_DOTS_IN_KEY


def _quoted_line(text: str, cause: ValueError) -> str:
    number = str(cause).rpartition("(at line ")[2].partition(",")[0]
    return f": {shown(text.split(chr(10))[int(number) - 1])}" if number.isdecimal() else ""


def validate(
    model: type[Model], data: dict[str, Any], origin: str, error: type[SettingsError]
) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as cause:
        problems = cause.errors()[:_MAX_PROBLEMS]
        raise error("\n".join(f"{origin}: {_explain(each)}" for each in problems)) from None


def _explain(problem: ErrorDetails) -> str:
    path, value = [str(part) for part in problem["loc"]], problem["input"]
    rule = problem["msg"].replace("Input should", "must").replace(" should ", " must ")
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, RuleError):
        path, value = [*path, cause.key], cause.value
    if isinstance(cause, ValueError):
        rule = str(cause)
    if problem["type"] in ("model_type", "dict_type"):
        rule = "must be a table"
    key = ".".join(part if part.isprintable() and len(part) < 70 else shown(part) for part in path)
    if problem["type"] == "missing":
        return f"{key} is missing: it is required and has no default"
    return f"{key} is missing: {rule}" if value is None else f"{key} = {shown(value)}: {rule}"
