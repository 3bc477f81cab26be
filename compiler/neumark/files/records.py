"""Frozen values that pydantic checks, whether they come from a file or from Python.

A field is declared once, in its class. Its checks, its error messages and its JSON Schema all follow from that.
pydantic is slow to import, so in the compiler only `program_loading.py` imports this module.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Annotated, Any, TypeVar, dataclass_transform

import pydantic
from pydantic import BeforeValidator, Field, ValidationError

from neumark.errors import InputError
from neumark.files.reading.document import REMARKS, checked_keys, whole_number
from neumark.files.reading.numbers import parse_real
from neumark.progress import progress

_Record = TypeVar("_Record")
# While a file is read: a counter of its records, and how many it has.
_read: ContextVar[tuple[Iterator[int], int] | None] = ContextVar("read", default=None)
RECORDS_A_MESSAGE = 1000
_ENVELOPE = ("format", "version")


def _number(value: object) -> object:
    """Text may hold a number as people type it, such as "pi/2"."""
    if isinstance(value, bool):
        raise InputError(f"expected a number, not {value}")
    return parse_real(value) if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, lt=1e9), BeforeValidator(_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Whole = Annotated[int, Field(ge=0, lt=2**53), BeforeValidator(_number)]
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
# For a word from a fixed list.
ANY_CASE = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)

_PLAIN_WORDS = {
    "Input should": "must",
    "Tuple should": "must",
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
    "greater than": "above",
    "less than": "below",
    "a valid tuple": "a list",
    "a valid integer": "a whole number",
    "a valid string": "text",
    "a valid ": "a ",
    " after validation": "",
}


class Record:
    """The base of every class that `record` makes. It tidies a file's keys, and puts errors into plain words."""

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _checked(cls, given: Any, validate: Any) -> Any:
        declared = vars(cls)["__pydantic_fields__"]
        if not isinstance(given, cls) and not hasattr(given, "kwargs"):  # so it comes from a file
            given = checked_keys(given, declared)
            if (read := _read.get()) and (number := next(read[0])) % RECORDS_A_MESSAGE == 0:
                progress.step("entry %d of %d", number, read[1])
        try:
            return validate(given)
        except ValidationError as failure:
            raise InputError(_explained(failure.errors()[0], given, declared)) from None


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[_Record]) -> type[_Record]:
    """Make a subclass of `Record` a frozen dataclass whose wrong values raise InputError."""
    config = pydantic.ConfigDict(allow_inf_nan=False, extra="forbid", json_schema_extra=_allow_remarks)
    made: Any = pydantic.dataclasses.dataclass(cls, frozen=True, config=config)
    validating = made.__init__

    @functools.wraps(validating)
    def initialise(self: object, /, *arguments: object, **keywords: object) -> None:
        try:
            validating(self, *arguments, **keywords)
        except ValidationError as failure:
            name = f" {keywords['name']!r}" if "name" in keywords else ""
            raise InputError(f"{cls.__name__.lower()}{name}: {_cause(failure.errors()[0])}") from None

    made.__init__ = initialise
    return made  # type: ignore[no-any-return]


def from_document(kind: type[_Record], document: object, name: str, latest: int) -> tuple[_Record, int]:
    """The record in one of our files of the format `name`, and that file's version."""
    entries = document.items() if isinstance(document, dict) else ()
    envelope = {plain: value for key, value in entries if (plain := key.strip().lower()) in _ENVELOPE}
    if (written := envelope.get("format")) != f"neumark-{name}":
        article = "an" if name[0] in "aeiou" else "a"
        raise InputError(f"expected {article} {name} file, with 'format': 'neumark-{name}', not {written!r:.60}")
    if not 1 <= (version := whole_number(envelope.get("version"), "version")) <= latest:
        raise InputError(f"it has format version {version}, and this Neumark reads up to {latest}; upgrade Neumark")
    values = {key: value for key, value in entries if key.strip().lower() not in _ENVELOPE}
    lists = (value for value in values.values() if isinstance(value, list))
    reading = _read.set((itertools.count(1), 1 + sum(isinstance(item, dict) for items in lists for item in items)))
    try:
        return pydantic.TypeAdapter(kind).validate_python(values), version
    except ValidationError as failure:
        raise InputError(_cause(failure.errors()[0])) from None
    finally:
        _read.reset(reading)


def _allow_remarks(schema: dict[str, Any]) -> None:
    schema["patternProperties"] = {f"^({'|'.join(REMARKS)}|title)$": {}}


def _cause(error: Any) -> str:
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    if error["type"] in ("union_tag_invalid", "union_tag_not_found"):
        return f"'kind' must be one of {error['ctx'].get('expected_tags', 'the kinds in docs/formats.md')}"
    message: str = error["msg"].split(",")[0] if error["type"] != "literal_error" else error["msg"]
    for jargon, plain in _PLAIN_WORDS.items():
        message = message.replace(jargon, plain)
    return f"{message}, not {error['input']!r:.40}"


def _explained(error: Any, given: Any, declared: dict[str, Any]) -> str:
    """Where the error is, what is wrong, and what the field is for."""
    if not error["loc"]:
        return _cause(error)
    key, *inner = error["loc"]
    if isinstance(key, int):  # an argument given by its position
        key = list(declared)[min(key, len(declared) - 1)]
    items = given.get(key) if isinstance(given, dict) else None
    if inner and isinstance(items, list) and isinstance(item := dict(enumerate(items)).get(inner[0]), dict):
        name = item.get("name", item.get("heater"))
        return f"{key}[{inner[0]}]{'' if name is None else f' {name!r:.60}'}: {_cause(error)}"
    meaning = getattr(declared.get(key), "description", None)
    hint = f" ({meaning})" if meaning else ""
    if error["type"] == "missing":
        return f"{key!r} has too few entries{hint}" if inner else f"{key!r} is missing{hint}; fill it in"
    cause = _cause(error)
    return f"{key!r}{' ' if cause.startswith('must') else ': '}{cause}{hint}"
