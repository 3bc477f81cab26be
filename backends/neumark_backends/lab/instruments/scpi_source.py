"""Sources that take text commands through PyVISA. Dialects differ, so the commands come from a template."""

import math
import re
import time
from collections.abc import Sequence
from contextlib import suppress

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import FilePath, naming
from neumark_backends.lab.instruments.source import OTHER, Command
from neumark_backends.lab.instruments.template_file import SourceTemplate, load_template
from neumark_backends.lab.instruments.visa_link import VisaLink

# A source that may miss its setting by more than this share of a heater's limit is too coarse for it.
_COARSE_SHARE = 0.2


class ScpiSource:
    """A current or voltage source that takes text commands through PyVISA, for `send` and `switch_off`.

    The chip's channel 0 is the instrument's first channel, whatever its number on the panel. Making this object reads
    the template, but connects to nothing: those functions open the instrument, and close it again. The templates have
    been tried only on emulators.

    Parameters
    ----------
    resource : str
        The VISA address of the instrument, such as "ASRL4::INSTR".
    commands : str or Path
        The template with the instrument's commands. It is the name of one of ours, such as "keithley-2400", or the path
        of your own TOML file. docs/instruments.md lists the names and the keys.
    visa_library : str, optional
        The backend of PyVISA, such as "@py". By default PyVISA chooses.
    timeout : float, default 1.0
        The seconds to wait for each reply.

    Raises
    ------
    InputError
        If the template cannot be found, or is not valid.
    """

    def __init__(self, resource: str, commands: FilePath, *, visa_library: str = "", timeout: float = 1.0) -> None:
        self.address, self._name = resource, commands
        self.template = load_template(SourceTemplate, commands)
        self._scales = {"current": 1e-3 if self.template.current_unit == "A" else 1.0, "voltage": 1.0}
        self._link = VisaLink(resource, self.template, visa_library, timeout)
        self._driven: dict[int, str] = {}

    def accept(self, commands: Sequence[Command]) -> None:
        with naming(self._name):
            for command in commands:
                self.template.check_channel(command.channel)
            for driven in sorted({command.quantity for command in commands}):
                self._accept_drive(driven, OTHER[driven])
        if coarse := [c.heater for c in commands if self.tolerance(c.quantity) > _COARSE_SHARE * c.limits[c.quantity]]:
            notify(
                f"{self._name} may miss its setting by over {_COARSE_SHARE:.0%} of the 'max_drive' of heater "
                f"{quoted(coarse, 3)}, so IT MAY BE OVERDRIVEN UNSEEN; use a finer source"
            )

    def open(self, commands: Sequence[Command]) -> None:
        self._link.open()
        self._driven |= {command.channel: command.quantity for command in commands}

    def limit(self, channel: int, quantity: str, value: float) -> None:
        self._link.set_up(channel)
        driven, key = self._driven.get(channel, quantity), f"limit_{quantity}"
        if self._has(f"compliance_{OTHER[driven]}"):
            # A supply gives whichever of its two settings it reaches first, so an old one must not be left high.
            self.write(channel, driven, 0.0)
        if quantity != driven and self._has(f"compliance_{quantity}"):
            key = f"compliance_{quantity}"
        elif quantity == "voltage" and (step := self.template.limit_voltage_step):
            value = step * math.ceil(value / step)
        lines = self.template.lines(key, channel, value=value * self._scales[quantity])
        self._link.command(self._link.known(lines) if quantity == driven else lines)

    def write(self, channel: int, quantity: str, value: float) -> None:
        self.template.check_channel(channel)
        if not (lines := self.template.lines(f"set_{quantity}", channel, value=value * self._scales[quantity])):
            raise InputError(f"{self._name} has no template 'set_{quantity}'")
        with suppress(Exception):  # a zero goes out whatever is wrong, and any other drive follows the limits
            self._link.set_up(channel)
        self._link.command(lines, urgent=not value)
        if value:
            self._link.command(self.template.lines("output_on", channel))

    def read(self, channel: int, quantity: str) -> float:
        if not (lines := self.template.lines(f"read_{quantity}", channel)):
            return math.nan
        self._link.set_up(channel)
        return self._link.number(lines, getattr(self.template, f"{quantity}_field")) / self._scales[quantity]

    def disable(self, channel: int) -> None:
        self.template.check_channel(channel)
        if lines := self.template.lines("output_off", channel):
            self._link.command(lines, urgent=True)

    def tolerance(self, quantity: str) -> float:
        return self.template.tolerance_ma if quantity == "current" else self.template.tolerance_v

    def settle(self) -> None:
        time.sleep(self.template.response_s)
        self._link.timeout.give_another_chance()
        self._link.catch_up()
        self._link.raise_errors("waiting")

    def close(self) -> None:
        self._link.close()

    def _has(self, key: str) -> bool:
        return getattr(self.template, key) is not None

    def _accept_drive(self, driven: str, other: str) -> None:
        has_compliance = self._has(f"compliance_{other}")
        for key in (f"set_{driven}", f"read_{driven}", *([] if has_compliance else [f"limit_{driven}"])):
            if not self._has(key):
                raise InputError(f"this chip needs the template {key!r}", remedies=["add it"])
        if not self._has(f"limit_{driven}"):
            notify(f"{self._name} has no limit of its own on the {driven} that it drives, only on the {other}")
        elif driven == "voltage" and (step := self.template.limit_voltage_step):
            notify(f"{self._name} limits its voltage only in steps of {step:g} V, so we round the limit up")
        if not (has_compliance or self._has(f"limit_{other}")):
            notify(f"{self._name} has no 'limit_{other}', so that limit is not set on the source; add it if it has one")
        if not self._has(f"read_{other}"):
            notify(f"{self._name} has no 'read_{other}', so A SHORT CIRCUIT MAY GO UNSEEN; add it if it has one")
        protection = (self.template.limit_current or "").upper()
        if re.search(r"CURR\w*:PROT", protection) and not re.search("STAT|SENS", protection):
            notify(f"{self._name} sets CURR:PROT but never arms it; many supplies need a line CURR:PROT:STAT ON too")
