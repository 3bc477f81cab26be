"""SCPI sources through PyVISA. Dialects differ, so the user supplies the commands as templates."""

import contextlib
import math
import re
import time
from collections.abc import Sequence
from typing import Any

from neumark.errors import CheckError, InputError, notify
from neumark.for_backends import Entry, FilePath, load_document, naming
from neumark_backends.controllers.qontrol_source import INSTALL_HARDWARE
from neumark_backends.controllers.send import Command

_TEMPLATES = [f"{action}_{quantity}" for action in ("set", "read", "limit") for quantity in ("current", "voltage")]
_KEYS = (
    *_TEMPLATES,
    "output_on",
    "error_query",
    "current_unit",
    "channel_offset",
    "termination",
    "tolerance_ma",
    "tolerance_v",
)
_SETTLE_S = 0.05


class ScpiSource:
    """The instrument at the VISA address `resource`, spoken to with the templates in the file `commands`."""

    def __init__(self, resource: str, commands: FilePath, *, visa_library: str = "", timeout: float = 1.0) -> None:
        self._resource, self._library, self._timeout, self._path = resource, visa_library, timeout, commands
        self._instrument: Any = None
        with naming(commands):
            entry = Entry(load_document(commands), _KEYS)
            self._templates = {key: _template(entry, key) for key in (*_TEMPLATES, "output_on") if key in entry}
            self._error_query, self._termination = entry.text("error_query"), entry.text("termination", "\n")
            self._offset = entry.whole("channel_offset", 0)
            self._tolerances = {"current": entry.real("tolerance_ma", 0.02), "voltage": entry.real("tolerance_v", 0.02)}
            unit = entry.text("current_unit")  # no default: a wrong guess is a factor of 1,000
            if unit not in ("A", "mA"):
                raise InputError(f"'current_unit' must be 'A' or 'mA', not {unit!r}")
            self._scales = {"current": 1e-3 if unit == "A" else 1.0, "voltage": 1.0}

    def accept(self, commands: Sequence[Command]) -> None:
        for key in {f"{action}_{command.quantity}" for command in commands for action in ("set", "read", "limit")}:
            if key not in self._templates:
                raise InputError(f"{self._path}: this chip needs the template {key!r}; add it")
        if missing := [key for key in ("limit_current", "limit_voltage") if key not in self._templates]:
            notify(f"{self._path} has no {missing[0]!r}, so that limit is not set on the source; add it if it has one")

    def open(self, commands: Sequence[Command]) -> None:
        try:
            import pyvisa
        except ImportError:
            raise InputError(INSTALL_HARDWARE) from None
        try:
            ends = {"read_termination": self._termination, "write_termination": self._termination}
            self._instrument = pyvisa.ResourceManager(self._library).open_resource(self._resource, **ends)
            self._instrument.timeout = 1000 * self._timeout
        except Exception as error:
            reason = (str(error).splitlines() or [repr(error)])[0]
            raise InputError(f"cannot open the resource {self._resource!r}: {reason}; nothing was set") from None
        if not self._drained():  # errors from before are not ours
            raise CheckError(f"{self._error_query!r} keeps answering with an error; nothing was set")

    def limit(self, channel: int, quantity: str, value: float) -> None:
        if f"limit_{quantity}" in self._templates:
            self._write(f"limit_{quantity}", channel, value * self._scales[quantity])

    def write(self, channel: int, quantity: str, value: float) -> None:
        self._write(f"set_{quantity}", channel, value * self._scales[quantity])
        if value and "output_on" in self._templates:
            self._write("output_on", channel, 0.0)

    def read(self, channel: int, quantity: str) -> float:
        if f"read_{quantity}" not in self._templates:
            return math.nan
        *first, query = self._lines(f"read_{quantity}", channel, 0.0)
        for line in first:
            self._call("write", line)
        reply = self._call("query", query)
        try:
            return float(reply) / self._scales[quantity]
        except ValueError:
            raise CheckError(f"{query!r} answered {reply!r:.80}, which is not a number") from None

    def tolerance(self, quantity: str) -> float:
        return float(self._tolerances[quantity])

    def settle(self) -> None:
        time.sleep(_SETTLE_S)
        self._raise_errors("waiting")

    def close(self) -> None:
        if self._instrument is not None:
            with contextlib.suppress(Exception):
                self._instrument.close()

    def _lines(self, key: str, channel: int, value: float) -> list[str]:
        filled = self._templates[key].replace("{channel}", str(channel + self._offset))
        return filled.replace("{value}", f"{value:.9f}").splitlines()

    def _write(self, key: str, channel: int, value: float) -> None:
        # Checked after every line: if selecting a channel failed, the next line would set another one.
        for line in self._lines(key, channel, value):
            self._call("write", line)
            self._raise_errors(repr(line))

    def _raise_errors(self, after: str) -> None:
        if error := self._next_error():
            self._drained()  # so that zeroing starts clean
            raise CheckError(f"the source reports {error!r:.120} after {after}")

    def _drained(self) -> bool:
        return any(not self._next_error() for _ in range(32))

    def _next_error(self) -> str:
        reply = self._call("query", self._error_query).strip()
        return "" if re.match(r"\+?0+(?:,|$)", reply) else reply or "an empty reply"

    def _call(self, method: str, line: str) -> str:
        try:
            return str(getattr(self._instrument, method)(line))
        except Exception as error:
            raise CheckError(f"no answer to {line!r}: {error}") from None


def _template(entry: Entry, key: str) -> str:
    template: str = entry.text(key).strip()
    wanted = {"{channel}", "{value}"} if key.startswith(("set", "limit")) else {"{channel}"}
    if set(re.findall(r"\{.*?\}", template)) != wanted or not template.isascii():
        raise InputError(
            f"the template {key!r} must be ASCII, with {' and '.join(sorted(wanted))}, and no other braces"
        )
    return template
