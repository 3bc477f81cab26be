"""The compiler's records, which pydantic checks, and their way back into documents and JSON Schemas."""

import re
from typing import Any

import pydantic

from neumark.files.records import (
    ANY_CASE,
    RECORDS_A_MESSAGE,
    Name,
    Number,
    Positive,
    Record,
    Share,
    Whole,
    from_document,
    record,
)
from neumark.for_backends import envelope
from neumark_backends.progress import progress

__all__ = ["ANY_CASE", "Name", "Number", "Positive", "Record", "Share", "Whole", "from_document", "record"]

# A docstring's sections, from its first heading on, are for Python's users and stay out of the schema.
_HEADING = re.compile(r"\n\n.+\n-{3,}\n")


def to_document(value: Any) -> Any:
    """Plain lists and dictionaries, without the fields that are empty."""
    if isinstance(value, tuple):
        return list(map(to_document, progress.each("entry", value) if len(value) > RECORDS_A_MESSAGE else value))
    # For the million entries of a large chip, `dataclasses.fields` would take most of the time.
    if (keys := getattr(value, "__dataclass_fields__", None)) is None:
        return value
    return {key: to_document(item) for key in keys if (item := getattr(value, key)) not in (None, ())}


def json_schema(kind: type, name: str, latest: int) -> dict[str, Any]:
    schema = pydantic.TypeAdapter(kind).json_schema()
    schema["description"] = _HEADING.split(schema["description"])[0]
    header = {"format": {"const": envelope(name)["format"]}, "version": {"enum": list(range(1, latest + 1))}}
    schema["properties"] = header | {"$schema": {"type": "string"}} | schema["properties"]
    schema["required"] = [*header, *schema["required"]]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
