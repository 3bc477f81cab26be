"""The bench file: which instruments a lab has, and how they are wired to the chip."""

import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from neumark.errors import InputError
from neumark.for_backends import FilePath, check_limit, load_document, naming
from neumark_backends.lab.instruments.template_file import Template
from neumark_backends.records import Name, Number, Positive, Record, Whole, from_document, record

LATEST_VERSION = 1
_MOST_CHANNELS = 1_000_000
# A header such as [sources.channels] carries on the section above it.
_SECTION_START = re.compile(r"^(?=[ \t]*\[(?!\s*sources\.))", re.MULTILINE)

_Seconds = Annotated[Number, Field(ge=0, le=3600, description="in seconds")]
_Timeout = Annotated[Number, Field(ge=0.05, le=60, description="seconds to wait for each reply")]
_Map = Annotated[dict[str, Name], Field(description='from the chip to the instrument, such as {"0-7" = "1-8"}')]


@record
class SourceEntry(Record):
    """Qontrol modules on a `port`, or any other source at a VISA `resource` with its `commands`."""

    port: Name | None = None
    resource: Name | None = None
    commands: Name | None = None
    channels: _Map | None = None
    timeout_s: _Timeout = 1.0

    def __post_init__(self) -> None:
        if bool(self.port) == bool(self.resource) or bool(self.resource) != bool(self.commands):
            raise InputError("give either 'port' for Qontrol modules, or 'resource' and 'commands'")


@record
class MeterEntry(Record):
    resource: Name
    commands: Name
    ports: _Map
    timeout_s: _Timeout = 1.0


@record
class SwitchEntry(Record):
    """At its `dark_channel`, no light reaches the chip."""

    resource: Name
    commands: Name
    ports: _Map
    dark_channel: Whole | None = None
    settle_s: _Seconds = 0.1
    timeout_s: _Timeout = 1.0


@record
class FunctionEntry(Record):
    file: Name
    name: Name = "measure"
    counts: bool = False


@record
class BenchFile(Record):
    sources: tuple[SourceEntry, ...] = ()
    meters: tuple[MeterEntry, ...] = ()
    switch: SwitchEntry | None = None
    function: FunctionEntry | None = None
    settle_s: _Seconds | None = None
    integration_s: _Seconds | None = None
    wavelength_nm: Annotated[Positive, Field(ge=100, le=30_000)] | None = None
    fixed_input: Whole | None = None
    measure_dark: bool | None = None
    dark_levels: tuple[Number, ...] = ()
    visa_library: Name = ""

    def __post_init__(self) -> None:
        if not (self.sources or self.function):
            raise InputError("nothing drives the heaters", remedies=["add [[sources]] or a [function]"])
        if self.meters and self.function:
            raise InputError("give either [[meters]] or a [function] to read the light, not both")
        if self.switch and self.fixed_input is not None:
            raise InputError("give either a [switch] or 'fixed_input', not both")
        if self.measure_dark and self.dark_levels:
            raise InputError("give either 'measure_dark' or 'dark_levels', not both")


def load_bench_file(path: FilePath) -> BenchFile:
    with naming(path):
        return from_document(BenchFile, load_document(path), "bench", LATEST_VERSION)[0]


def sound_entries(path: FilePath) -> dict[str, Any]:
    """The file's top entries, unchecked. If it is not valid TOML, those of the sections that are."""
    with suppress(InputError):
        document = load_document(path)
        return {key.strip().lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    entries: dict[str, Any] = {"sources": []}
    with suppress(OSError):
        top, *sections = _SECTION_START.split(Path(path).read_text(encoding="utf-8-sig", errors="replace"))
        for part in (*top.splitlines(), *sections):
            with suppress(tomllib.TOMLDecodeError, TypeError):
                found = tomllib.loads(part)
                entries |= found | {"sources": entries["sources"] + found.get("sources", [])}
    return entries


def own_channels(written: Mapping[str, str], template: Template | None = None) -> dict[int, int]:
    """{"0-2" = "4-6", 7 = 1} as {0: 4, 1: 5, 2: 6, 7: 1}, but counted from 0 where the instrument's panel is not."""
    pairs: dict[int, int] = {}
    for left, right in written.items():
        ours, theirs = _span(left), _span(right)
        if len(ours) != len(theirs):
            raise InputError(f"{left!r} = {right!r} joins {len(ours)} numbers to {len(theirs)}; make them equally long")
        if twice := pairs.keys() & ours:
            raise InputError(f"{min(twice)} appears twice on the chip's side", remedies=["keep one"])
        if twice := set(pairs.values()) & set(theirs):
            raise InputError(f"{min(twice)} appears twice on the instrument's side", remedies=["keep one"])
        pairs.update(zip(ours, theirs, strict=True))
    return {ours: template.own_channel(theirs) if template else theirs for ours, theirs in pairs.items()}


def _span(text: str) -> range:
    """It may run backwards."""
    if not (match := re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", text)):
        raise InputError(f"expected a number or a range such as '0-7', not {text!r:.40}")
    first, last = int(match[1]), int(match[2] or match[1])
    check_limit("the length of a range", abs(last - first) + 1, _MOST_CHANNELS)
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)
