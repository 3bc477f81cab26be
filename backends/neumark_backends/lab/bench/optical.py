"""The power meters, photon counters and fibre switch of a bench file. Making one connects to nothing."""

import time
from collections.abc import Sequence
from pathlib import Path

from neumark.errors import CheckError, InputError
from neumark_backends.lab.bench.bench_file import BenchFile, MeterEntry, SwitchEntry, own_channels
from neumark_backends.lab.instruments.template_file import MeterTemplate, SwitchTemplate, load_template, template_name
from neumark_backends.lab.instruments.visa_link import VisaLink

_POLL_S = 0.02
# A meter that averages samples gets this long if the bench file gives no time.
_DEFAULT_INTEGRATION_S = 0.03
# A meter that must change its range measures again.
_AUTORANGE_TRIES = 3


class Meter:
    """`channels` maps each output port that it watches to its own channel, from 0. `settings` fill its template."""

    def __init__(self, entry: MeterEntry, file: BenchFile, folder: Path, watched: Sequence[int]) -> None:
        self.template = template = load_template(MeterTemplate, template_name(entry.commands, folder))
        self.channels = {port: own for port, own in own_channels(entry.ports, template).items() if port in watched}
        self.settings = {"wavelength_nm": file.wavelength_nm or 0.0, "seconds": file.integration_s or 0.0}
        commands, seconds = f"{template.setup}{template.start}{template.read}", self.settings["seconds"]
        for field, key in (("{wavelength_nm}", "wavelength_nm"), ("{seconds}", "integration_s")):
            if self.channels and field in commands and not getattr(file, key):
                raise InputError(f"{entry.commands!r} needs {key!r}, above 0, at the top of the bench file; add it")
        if template.sample_s:
            self.settings["samples"] = max(round((seconds or _DEFAULT_INTEGRATION_S) / template.sample_s), 1)
        self.link = VisaLink(entry.resource, template, file.visa_library, entry.timeout_s + _AUTORANGE_TRIES * seconds)

    @property
    def seconds(self) -> float:
        """For a reading of all its channels, which take turns unless they can be started together."""
        return self.settings["seconds"] * (1 if self.template.start else len(self.channels))

    def set_up(self) -> None:
        for own in self.channels.values():
            self.link.set_up(own, **self.settings)


def read_meters(meters: Sequence[Meter]) -> dict[int, float]:
    """For each port that they watch, in mW or counts. Those that can be started measure at the same time."""
    for meter in meters:
        meter.link.command(meter.template.lines("start", 0, **meter.settings))
    time.sleep(max(meter.settings["seconds"] if meter.template.start else 0 for meter in meters))
    readings = {}
    for meter in meters:
        for port, own in meter.channels.items():
            reading = meter.link.number(meter.template.lines("read", own, **meter.settings), meter.template.field)
            readings[port] = _linear(reading, meter.template.unit)
        meter.link.raise_errors("a reading")
    return readings


def _linear(reading: float, unit: str) -> float:
    return float(10 ** (reading / 10)) if unit == "dBm" else reading * (1000 if unit == "W" else 1)


class Switch:
    """`channels` maps each input port that it can light, and None for darkness if it can, to its own channel."""

    def __init__(self, entry: SwitchEntry, file: BenchFile, folder: Path) -> None:
        self.template = load_template(SwitchTemplate, template_name(entry.commands, folder))
        self.channels: dict[int | None, int] = dict(own_channels(entry.ports, self.template).items())
        if entry.dark_channel is not None:
            if (dark := entry.dark_channel - self.template.channel_offset) in self.channels.values():
                raise InputError(f"its 'dark_channel' {entry.dark_channel} leads to the chip; choose one that does not")
            self.channels[None] = dark
        self.link = VisaLink(entry.resource, self.template, file.visa_library, entry.timeout_s)
        self._settle_s = entry.settle_s

    def set_up(self) -> None:
        self.link.set_up()

    def select(self, port: int | None) -> None:
        wanted = self.channels[port] + self.template.channel_offset
        self.link.command(self.template.lines("select", self.channels[port]))
        query, deadline = self.template.lines("read"), time.monotonic() + self.link.timeout.full
        while query and (found := self.link.number(query)) != wanted:
            if time.monotonic() > deadline:
                raise CheckError(f"the switch stays at its channel {found:g}, and does not go to {wanted}")
            time.sleep(_POLL_S)
        time.sleep(self._settle_s)
