"""Lines to and from one instrument through PyVISA, kept in step and checked against its error queue."""

import math
import re
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from neumark.errors import CheckError, InputError, notify, quoted
from neumark_backends.lab.instruments.source import INSTALL_HARDWARE, ReplyTimeout
from neumark_backends.lab.instruments.template_file import Language, Template

# 0,"No error" in SCPI, and 0.00000e+00 before a tab in Keithley's TSP.
_NO_ERROR = re.compile(r"[-+]?0+(,|$|(\.0+e[-+]0+)?\t)")
_ERROR_CODE = re.compile(r"[-+]?\d+\s*(,|$)|\S+\t")
_UNDEFINED_HEADER = "-113,"
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
# Instruments answer ±9.9e37, 9.91e37 or 3.4e38 for a reading that is out of range.
_LARGEST_VALID = 1e20
_LONGEST_ERROR_QUEUE = 32
# An old reply is already on its way, so it takes no longer than a USB adapter's tick.
_OLD_REPLY_S, _MOST_OLD_REPLIES = 0.02, 1000


class InstrumentError(CheckError):
    """An entry of the instrument's error queue."""


class VisaLink:
    """Making one connects to nothing."""

    def __init__(self, resource: str, template: Template, library: str, timeout: float) -> None:
        self.resource, self.timeout, self.identity = resource, ReplyTimeout(timeout), ""
        self._template, self._library = template, library
        self._instrument: Any = None
        self._replies_owed = 0
        self._unknown_headers: set[str] = set()
        self._set_up: set[tuple[str, ...]] = set()

    def open(self) -> None:
        """Connect, check that the instrument is the template's, and clear errors from before. Changes no setting."""
        self._replies_owed = self.timeout.silences = 0
        self._set_up.clear()
        self._instrument = _open(self.resource, self._template, self._library)
        self._old_replies(_OLD_REPLY_S)
        if self._template.identity:
            self._identify(self._template.identity)
        language = self._template.language
        if language and any(model in self.identity.upper() for model in language.models):
            self._check_language(language)
        if not self._drain_errors():
            raise CheckError(f"{self._template.error_query!r} keeps answering with an error")
        self._old_replies(_OLD_REPLY_S)

    def set_up(self, channel: int = 0, **values: float) -> None:
        """Undo what the last user left, which shows what this model lacks, and make our own settings. All only once."""
        undo, setup = self._template.lines("undo", channel), self._template.lines("setup", channel, **values)
        if (*undo, *setup) in self._set_up:
            return
        for line in undo:
            try:
                self.command([line])
            except InstrumentError as refusal:
                if _UNDEFINED_HEADER in str(refusal):
                    self._unknown_headers.add(line.split()[0])
        self.command(self.known(setup))
        self._set_up.add((*undo, *setup))

    def known(self, lines: Sequence[str]) -> list[str]:
        """Without the settings that this model lacks."""
        if unknown := [line for line in lines if line.split()[0] in self._unknown_headers]:
            notify(f"{self.resource!r} does not know {quoted(unknown)}, so we go on without")
        return [line for line in lines if line not in unknown]

    def command(self, lines: Sequence[str], *, urgent: bool = False) -> None:
        """Each line is checked: if selecting a channel failed, the next line would set another one.

        `urgent` lines all go out even if the instrument has stopped answering.
        """
        try:
            if urgent and self._replies_owed:
                self._send_blind(lines)
            if self._replies_owed:
                self.catch_up()
                self._drain_errors()
            for line in lines:
                (self.query if self._template.answers_writes else self._write)(line)
                time.sleep(self._template.pause_s)
                self.raise_errors(repr(line))
        except CheckError as error:
            if urgent and len(lines) > 1 and not isinstance(error, InstrumentError):
                self._send_blind(lines)
            raise

    def number(self, lines: Sequence[str], field: int | None = None) -> float:
        """Send the lines, and read the answer to the last: a number, or the number `field` among several."""
        self.command(lines[:-1])
        reply = self.query(lines[-1])
        try:
            numbers = _NUMBER.findall(reply) if field is not None and '"' not in reply else []
            value = float(reply if field is None else numbers[field])
        except (ValueError, IndexError):
            self._replies_owed += 1  # it may have been the answer to something else
            raise CheckError(f"{lines[-1]!r} answered {reply!r:.80}, which is not a number") from None
        if not math.isfinite(value) or abs(value) > _LARGEST_VALID:
            raise CheckError(f"{self.resource!r} answered {lines[-1]!r} with {value:g}: an overload, out of range")
        return value

    def query(self, line: str) -> str:
        self.catch_up()
        self._replies_owed += 1  # until the reply is in, so also after Ctrl-C
        self._write(line)
        return self._read(repr(line))

    def raise_errors(self, after: str) -> None:
        if error := self._next_error():
            with suppress(CheckError):
                self._drain_errors()  # so that zeroing starts clean
            raise InstrumentError(f"{self.resource!r} reports {error!r:.120} after {after}")

    def catch_up(self) -> None:
        """Pass over late replies. Some never come, so a new query shows whether the instrument is past them."""
        if not self._replies_owed:
            return
        marker = self._template.error_query or "*IDN?"
        self._replies_owed += 1
        self._write(marker)
        self._read(repr(marker))
        with suppress(CheckError):
            while self._replies_owed:
                self._read(repr(marker))
        self._replies_owed = self.timeout.silences = 0

    def close(self) -> None:
        with suppress(Exception):
            self._instrument.close()

    def _send_blind(self, lines: Sequence[str]) -> None:
        for line in lines:
            self._replies_owed += self._template.answers_writes
            self._write(line)
            time.sleep(self._template.pause_s)

    def _old_replies(self, seconds: float, wanted: str | None = None) -> str:
        """Read up to one with the `wanted` text. Only sockets and serial lines keep replies that nobody read."""
        with suppress(Exception):
            for _ in range(_MOST_OLD_REPLIES if _is_stream(self._instrument) else 0):
                self._wait_at_most(seconds)
                reply: str = self._instrument.read_raw().decode("ascii", "replace").strip()
                if wanted and wanted.lower() in reply.lower():
                    return reply
        return ""

    def _identify(self, expected: str) -> None:
        """A reply to the last user may come before ours, and the start of their last line may garble our first."""
        try:
            self.identity = self.query("*IDN?")
        except CheckError:
            self._replies_owed = 0
            self.identity = self.query("*IDN?")
        if expected.lower() in self.identity.lower():
            return
        if not (later := self._old_replies(self.timeout.full, expected)):
            raise InputError(
                f"{self.resource!r} is {self.identity!r:.80}, but its template is for {expected!r}; check the address"
            )
        self.identity = later

    def _check_language(self, language: Language) -> None:
        with suppress(CheckError):
            if self.query(language.query).upper() == language.answer.upper():
                return
        raise InputError(
            f"{self.resource!r} is {self.identity!r:.80}, and has another command set than its template; choose "
            f"{language.answer} in its menu, and restart it"
        )

    def _wait_at_most(self, seconds: float) -> None:
        if self._instrument.timeout != (milliseconds := round(1000 * seconds)):  # a change reconfigures a serial port
            self._instrument.timeout = milliseconds

    def _drain_errors(self) -> bool:
        return any(not self._next_error() for _ in range(_LONGEST_ERROR_QUEUE))

    def _next_error(self) -> str:
        if not self._template.error_query or _NO_ERROR.match(reply := self.query(self._template.error_query)):
            return ""
        if not _ERROR_CODE.match(reply):
            self._replies_owed += 1  # it may have been the answer to something else
        return reply or "an empty reply"

    def _write(self, line: str) -> None:
        try:
            self._wait_at_most(self.timeout.seconds)
            self._instrument.write(line)
        except Exception as error:
            raise CheckError(f"could not send {line!r} to {self.resource!r}: {error}") from None

    def _read(self, asked: str) -> str:
        try:
            reply = str(self._instrument.read())
        except Exception as error:
            self.timeout.silences += 1
            raise CheckError(f"no answer from {self.resource!r} to {asked}: {str(error).rstrip('.')}") from None
        self._replies_owed -= 1
        self.timeout.silences = 0
        return reply.strip()


def _open(resource: str, template: Template, library: str) -> Any:
    try:
        import pyvisa
    except ImportError:
        raise InputError(INSTALL_HARDWARE) from None
    try:
        ends: Any = {"read_termination": template.termination, "write_termination": template.termination}
        instrument: Any = pyvisa.ResourceManager(library).open_resource(resource, **ends)
        if template.baud_rate and isinstance(instrument, pyvisa.resources.SerialInstrument):
            instrument.baud_rate = template.baud_rate
    except Exception as error:
        reason = (str(error).splitlines() or [repr(error)])[0]
        raise InputError(f"cannot open the resource {resource!r}: {reason}") from None
    # Nagle's algorithm would hold back the query that follows a setting by 40 ms. Only sockets have it.
    with suppress(Exception):
        instrument.set_visa_attribute(pyvisa.constants.ResourceAttribute.tcpip_nodelay, True)
    with suppress(Exception):  # PyVISA-py 0.8 lists that attribute, but cannot set it
        instrument.visalib.sessions[instrument.session].interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if not _is_stream(instrument):
        with suppress(Exception):  # not every backend has it
            instrument.clear()  # a device clear drops old replies and ends a sweep, and changes no setting
    return instrument


def _is_stream(instrument: Any) -> bool:
    from pyvisa.resources import SerialInstrument, TCPIPSocket

    return isinstance(instrument, SerialInstrument | TCPIPSocket)
