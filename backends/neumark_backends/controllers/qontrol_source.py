"""Qontrol modules, through the vendor's driver.

The driver scans every serial port if it is given a device's name, only logs errors unless it has a handler, and takes
any reply to a write for success. So it gets a port and a handler, and we look for the OK ourselves. Long lines
overflow the device, so we write a channel at a time.
"""

import contextlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from neumark.errors import CheckError, InputError
from neumark_backends.chip.heater import UNITS
from neumark_backends.controllers.send import Command

INSTALL_HARDWARE = "the controller drivers are not installed; in a clone of Neumark, run: pip install '.[hardware]'"

_LETTERS = {"current": "I", "voltage": "V"}
# Idle channels of real modules read up to 0.02 mA and 0.21 V.
_TOLERANCES = {"current": 0.03, "voltage": 0.25}
_LATE_ERRORS_S = 0.1


class QontrolSource:
    """A chain of modules on the serial port `port`, whose channels count from 0 along the chain."""

    def __init__(self, port: str, *, timeout: float = 1.0) -> None:
        self._port, self._timeout, self._silences = port, timeout, 0
        self._driver: Any = None

    def accept(self, commands: Sequence[Command]) -> None:
        """The chain's length and ranges are known only once it answers."""

    def open(self, commands: Sequence[Command]) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                import qontrol
        except ImportError:
            raise InputError(INSTALL_HARDWARE) from None
        try:
            with contextlib.redirect_stdout(sys.stderr):
                self._driver = qontrol.QXOutput(serial_port_name=self._port, response_timeout=min(self._timeout, 0.25))
        except OSError as error:
            raise InputError(f"cannot open the port {self._port!r}: {error}; nothing was set") from None
        except Exception as error:
            raise CheckError(f"no Qontrol module answers on {self._port!r} ({error!r:.200}); nothing was set") from None
        self._driver.log_handler = _raise_errors
        self._driver.serial_port.write_timeout = self._timeout
        for command in commands:
            if command.channel >= self._driver.n_chs:
                raise InputError(
                    f"heater {command.heater!r} is on channel {command.channel}, but the chain has "
                    f"{self._driver.n_chs} channels; check the modules and the chip file; nothing was set"
                )
            if command.value > (most := self._full_scale(command.channel, command.quantity)):
                raise InputError(
                    f"heater {command.heater!r} needs {command.value:g} {UNITS[command.quantity]}, but its module "
                    f"gives {most:g} at most; put that limit in the chip file; nothing was set"
                )

    def limit(self, channel: int, quantity: str, value: float) -> None:
        self._set(f"{_LETTERS[quantity]}MAX", channel, min(value, self._full_scale(channel, quantity)))

    def write(self, channel: int, quantity: str, value: float) -> None:
        self._driver.log.clear()
        try:
            self._set(_LETTERS[quantity], channel, value)
        except CheckError:
            # An error that was waiting stops the driver before it transmits. A zero must go out all the same.
            if not value and not any(entry["type"] == "tx" for entry in self._driver.log):
                with contextlib.suppress(OSError):
                    self._driver.transmit(f"{_LETTERS[quantity]}{channel}=0\n")
            raise

    def read(self, channel: int, quantity: str) -> float:
        pattern = rf"\s*([-+]?\d+\.?\d*) *{UNITS[quantity]}"
        replies = self._issue(_LETTERS[quantity], channel, "?", output_regex=pattern)
        if replies[0][0] is None:
            raise CheckError(f"channel {channel} gave no reading in {UNITS[quantity]}")
        return float(replies[0][0])

    def tolerance(self, quantity: str) -> float:
        return _TOLERANCES[quantity]

    def settle(self) -> None:
        self._driver.wait(_LATE_ERRORS_S)

    def close(self) -> None:
        if self._driver is not None:
            with contextlib.suppress(OSError):
                self._driver.close()

    def _full_scale(self, channel: int, quantity: str) -> float:
        return float((self._driver.i_fulls if quantity == "current" else self._driver.v_fulls)[channel])

    def _set(self, name: str, channel: int, value: float) -> None:
        # As text, because the driver would write small numbers with an exponent.
        replies = self._issue(name, channel, "=", value=f"{value:.6f}".rstrip("0").rstrip("."))
        if not any(str(reply[0]).strip("\x00\x06\r ") == "OK" for reply in replies):
            raise CheckError(f"channel {channel} answered {replies[0][0]!r}, not OK")

    def _issue(self, name: str, channel: int, operator: str, **details: str) -> Any:
        # Once the device has fallen silent, still send every zero, but do not wait long for each.
        timeout = self._timeout if self._silences < 3 else 0.05
        try:
            replies = self._driver.issue_command(
                name, channel, operator, n_lines_requested=1, special_timeout=timeout, **details
            )
        except CheckError:
            raise
        except (RuntimeError, OSError) as error:
            self._silences += 1
            raise CheckError(f"no answer for channel {channel}: {str(error).rstrip('.')}") from None
        self._silences = 0
        return replies


def _raise_errors(entry: dict[str, Any]) -> None:
    if entry["type"] == "err":
        raise CheckError(f"the module reports {entry['raw']} ({entry['desc'].rstrip('.')})")
