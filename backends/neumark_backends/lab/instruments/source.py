"""What a source must offer, and what it is told."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

INSTALL_HARDWARE = (
    "the instrument drivers are not installed; run: pip install pyserial pyvisa pyvisa-py pyusb libusb-package"
)
OTHER = {"current": "voltage", "voltage": "current"}
# A reading may be off by this share, beyond the source's tolerance.
READ_BACK_SHARE = 0.02

_MOST_SILENCES, _BRIEF_WAIT_S = 3, 0.02


@dataclass(frozen=True)
class Command:
    """What one channel is to get. `quantity` is "current" or "voltage", and values are in mA and V."""

    heater: str
    channel: int
    quantity: str
    value: float
    limits: dict[str, float]
    response: float  # what the other quantity should then read
    reading: float | None  # once it is sent


class Source(Protocol):
    """Any method raises an exception if the device reports an error or does not answer.

    It may also have an `address`, which is locked while it is in use, and `disable(channel)`, which opens an output
    that has been zeroed.
    """

    def accept(self, commands: Sequence[Command]) -> None:
        """Raise InputError if we can tell without connecting that the commands cannot be carried out."""

    def open(self, commands: Sequence[Command]) -> None:
        """Connect, and raise InputError unless the device can carry out the commands. Changes no output."""

    def limit(self, channel: int, quantity: str, value: float) -> None: ...

    def write(self, channel: int, quantity: str, value: float) -> None: ...

    def read(self, channel: int, quantity: str) -> float:
        """NaN if the source cannot measure it."""

    def tolerance(self, quantity: str) -> float:
        """How far a reading may be off, beyond 2% of its value."""

    def settle(self) -> None:
        """Wait for errors that come late."""

    def close(self) -> None: ...


@dataclass
class ReplyTimeout:
    """How long to wait for a reply. A device that has fallen silent still gets every zero, with a brief wait each."""

    full: float
    silences: int = 0

    @property
    def seconds(self) -> float:
        return self.full if self.silences < _MOST_SILENCES else _BRIEF_WAIT_S

    def give_another_chance(self) -> None:
        self.silences = min(self.silences, _MOST_SILENCES - 1)
