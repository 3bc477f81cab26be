"""Command templates: how to speak to one kind of instrument. Ours are in `templates/`, and users may write others."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from neumark.errors import InputError, quoted
from neumark.for_backends import FilePath, envelope, load_document, naming
from neumark_backends.records import Name, Number, Positive, Record, Whole, from_document, record

LATEST_VERSION = 2
_SHIPPED = {path.stem: path for path in sorted(Path(__file__).with_name("templates").glob("*.toml"))}
_Tolerance = Annotated[Number, Field(ge=0)]
_Seconds = Annotated[Number, Field(ge=0, le=10)]
_Field = Annotated[int | None, Field(description="which number of the reply, from 0, or from −1 at its end")]


@record
class Language(Record):
    """These `models` know the template's commands only if they give the `answer` to the `query`."""

    models: tuple[Name, ...]
    query: Name
    answer: Name


@record
class Template(Record):
    """What all instruments share. {channel} becomes our number from 0 plus the offset, or one of the names.

    `undo` takes back what the last user may have left. Models differ in what they have, so its lines may be refused.
    """

    error_query: Annotated[Name, Field(description='such as "SYST:ERR?", or "" if the instrument has none')]
    identity: Annotated[Name | None, Field(description="text that the answer to *IDN? must contain")] = None
    language: Language | None = None
    undo: Name | None = None
    setup: Name | None = None
    channel_offset: Whole = 0
    channel_count: Whole | None = None
    channel_names: tuple[Name, ...] = ()
    termination: Name = "\n"
    baud_rate: Whole | None = None
    answers_writes: bool = False
    pause_s: Annotated[_Seconds, Field(description="after each setting")] = 0.0

    @property
    def channels(self) -> int | None:
        return len(self.channel_names) or self.channel_count

    def check_channel(self, channel: int) -> None:
        if channel < 0 or (self.channels is not None and channel >= self.channels):
            first = self.channel_offset
            last = f" to {first + self.channels - 1}" if self.channels else ""
            raise InputError(f"the instrument has no channel {channel + first}; its own count from {first}{last}")

    def own_channel(self, on_panel: int) -> int:
        self.check_channel(on_panel - self.channel_offset)
        return on_panel - self.channel_offset

    def lines(self, key: str, channel: int = 0, **values: float) -> list[str]:
        text: str = getattr(self, key) or ""
        name = self.channel_names[channel] if self.channel_names else str(channel + self.channel_offset)
        for field, value in values.items():
            text = text.replace(f"{{{field}}}", f"{value:.9f}" if field == "value" else f"{value:.9g}")
        return [line.strip() for line in text.replace("{channel}", name).splitlines() if line.strip()]

    def check_braces(self, *keys: str, needed: Sequence[str] = (), optional: Sequence[str] = ()) -> None:
        """An instrument with one channel need not name it."""
        wanted = {f"{{{name}}}" for name in needed if name != "channel" or self.channels != 1}
        allowed = {f"{{{name}}}" for name in (*needed, *optional)}
        for key in keys:
            if (text := getattr(self, key)) is None:
                continue
            if not wanted <= set(re.findall(r"\{.*?\}", text)) <= allowed or not text.isascii() or not text.strip():
                fields = f"with {' and '.join(sorted(wanted))}, and no other" if wanted else "with no unknown"
                raise InputError(f"the template {key!r} must be ASCII, {fields} braces")


@record
class SourceTemplate(Template):
    """A `limit_` sets a protection level. A `compliance_` replaces it where that quantity is not the driven one."""

    # No default: a wrong guess is a factor of 1,000.
    current_unit: Annotated[Literal["A", "mA"], Field(description="'A' or 'mA'")] = Field()
    set_current: Name | None = None
    set_voltage: Name | None = None
    read_current: Name | None = None
    read_voltage: Name | None = None
    limit_current: Name | None = None
    limit_voltage: Name | None = None
    compliance_current: Name | None = None
    compliance_voltage: Name | None = None
    output_on: Name | None = None
    output_off: Name | None = None
    current_field: _Field = None
    voltage_field: _Field = None
    tolerance_ma: _Tolerance = 0.02
    tolerance_v: _Tolerance = 0.02
    response_s: Annotated[_Seconds, Field(description="until the output has followed a setting")] = 0.05
    limit_voltage_step: Annotated[Positive | None, Field(description="if that limit has only such steps")] = None

    def __post_init__(self) -> None:
        for action in ("set", "limit", "compliance"):
            self.check_braces(f"{action}_current", f"{action}_voltage", needed=["channel", "value"])
        self.check_braces("read_current", "read_voltage", "output_on", "output_off", needed=["channel"])
        self.check_braces("undo", "setup", optional=["channel"])


@record
class MeterTemplate(Template):
    """`start` begins one measurement on all channels, and `read` fetches or takes that of one."""

    unit: Annotated[Literal["W", "mW", "dBm", "counts"], Field(description="of a reading")] = Field()
    read: Name = Field()
    start: Name | None = None
    field: _Field = None
    sample_s: Annotated[Positive | None, Field(description="the time of each of the {samples} in an average")] = None

    def __post_init__(self) -> None:
        self.check_braces("read", needed=["channel"], optional=["seconds"])
        self.check_braces("start", optional=["seconds"])
        self.check_braces("undo", optional=["channel"])
        samples = ["samples"] if self.sample_s else []
        self.check_braces("setup", optional=["channel", "wavelength_nm", "seconds", *samples])


@record
class SwitchTemplate(Template):
    """`select` sends the light to one channel, and `read` answers with the channel that has it."""

    select: Name = Field()
    read: Name | None = None

    def __post_init__(self) -> None:
        self.check_braces("select", needed=["channel"])
        self.check_braces("read", "undo", "setup")


_Kind = TypeVar("_Kind", bound=Template)


def template_name(commands: str, folder: Path) -> FilePath:
    """What a bench file in `folder` means by `commands`, for `load_template`."""
    return commands if commands.lower() in _SHIPPED else folder / commands


def load_template(kind: type[_Kind], commands: FilePath) -> _Kind:
    """`commands` is the name of one of ours, or a file."""
    path = _SHIPPED.get(str(commands).lower(), Path(commands))
    if not path.is_file() and not path.suffix:
        raise InputError(f"there is no template {path.name!r}; name a file, or one of {quoted(_SHIPPED, 20)}")
    with naming(commands):
        document = load_document(path)
        if not isinstance(document, dict):
            raise InputError("expected keys with a command template each")
        return from_document(kind, envelope("commands") | document, "commands", LATEST_VERSION)[0]
