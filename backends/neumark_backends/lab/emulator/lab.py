"""A whole simulated lab behind the real drivers: Qontrol modules, a switch, detectors, and a chip that is not shown."""

import threading
import zlib
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from neumark.errors import InputError
from neumark.for_backends import FilePath, Real, back_up, naming, write_text
from neumark_backends.chip.model.chip import Chip
from neumark_backends.lab.emulator.flaws import Flaws
from neumark_backends.lab.emulator.hidden_chip import HiddenChip
from neumark_backends.lab.emulator.mocks import Counter, FibreSwitch, KeysightN7745a
from neumark_backends.lab.emulator.qontrol_emulator import QontrolEmulator, modules_for

_FIRST_LINE = "# An emulated lab. Its addresses hold only while it runs. Checksum {:08x}.\n"
# The laser has 1 mW, and each meter adds an offset of up to this much.
_MOST_DARK_MW = 5e-4
_DARK_COUNTS = 10.0
_Q8IV_MA = 24.0


class EmulatedLab:
    """A whole emulated lab, on which to rehearse measuring, learning and trimming.

    For the length of a ``with`` block, it runs Qontrol modules, a switch and meters on your own computer, and keeps a
    bench file for them. Behind them is a simulated chip that follows your design, but has random phases, couplers,
    losses, heaters and crosstalk. The example of `learn` uses it.

    Parameters
    ----------
    design : Chip
        The chip as it was designed.
    bench : str or Path, default "bench.toml"
        Where to write the bench file. The attribute `bench` has this path, for `open_bench`, `measure_plan` and `trim`.
        The file is removed at the end, unless you have edited it. If you had written or edited a file of that name, it
        is kept with the ending ``.bak``.
    seed : int, default 0
        Another seed draws another chip.
    flaws : Flaws, optional
        How far the simulated chip is from the design. ``Flaws.realistic(design)`` adds the effects of a real bench.
    photons : float, optional
        Gives the lab photon counters in place of power meters, and sends in this many photons for each reading.
    switch : bool, default True
        Whether an optical switch chooses the input. Without one, Neumark asks for the fibre to be moved, and you do
        that by setting `lit`.
    faults : dict of int to str, optional
        The channels that fail, as in `QontrolEmulator`.
    latency_s : float, default 0.0
        The delay of each reply from the modules, as in `QontrolEmulator`.

    Attributes
    ----------
    hidden : HiddenChip
        The simulated chip, with its true flaws.
    lit : int or None
        In a lab without a switch, the input port that has the fibre. None means that the light is blocked.
    """

    def __init__(
        self,
        design: Chip,
        bench: FilePath = "bench.toml",
        *,
        seed: int = 0,
        flaws: Flaws = Flaws(),  # noqa: B008
        photons: float | None = None,
        switch: bool = True,
        faults: dict[int, str] | None = None,
        latency_s: float = 0.0,
    ) -> None:
        if photons is not None and not 0 < photons <= 1e15:
            raise InputError(f"the photons of a reading must be above 0 and at most 1e15, not {photons:g}")
        self.bench, self.hidden = Path(bench), HiddenChip(design, flaws, seed)
        self.lit: int | None = None
        self._design, self._photons, self._random = design, photons, np.random.default_rng([seed, 1])
        self._offsets = self._random.uniform(0, _MOST_DARK_MW, design.ports)
        # Enough modules, and strong enough, with the true heaters as their loads.
        kind = "Q8a" if any(heater.current(heater.max_drive) > _Q8IV_MA for heater in design.heaters) else "Q8iv"
        modules = [kind] * modules_for(design)
        self.source = QontrolEmulator(modules=modules, faults=faults, tcp=True, latency_s=latency_s)
        for channel, load in self.hidden.loads.items():
            if self.source.faults.get(channel) not in ("open", "short"):
                self.source.channels[channel].load = load
        self.switch = FibreSwitch(design.ports) if switch else None
        self._firsts = range(0, design.ports, design.ports if photons else KeysightN7745a.channel_count)
        sensors = [partial(self._sense, first) for first in self._firsts]
        self.meters = [Counter(sensor, design.ports) if photons else KeysightN7745a(sensor) for sensor in sensors]
        self._reading: dict[int, float] = {}
        self._state: object = None
        self._sensing = threading.Lock()

    def __enter__(self) -> Self:
        with ExitStack() as closing:
            for instrument in filter(None, (self.source, self.switch, *self.meters)):
                closing.enter_context(instrument)
            with naming(self.bench):
                old = self.bench.read_bytes() if self.bench.is_file() else b""
            if old != _with_checksum(old.partition(b"\n")[2]):  # so no emulated lab left it like this
                back_up(self.bench)
            written = _with_checksum(self._bench_text().encode())
            write_text(self.bench, [written.decode()], is_update=True)
            closing.callback(_remove_unless_changed, self.bench.resolve(), written)
            self._closing = closing.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    @property
    def drives(self) -> dict[int, float]:
        """What the heaters are getting now."""
        letters = {heater.channel: "I" if heater.drive == "current" else "V" for heater in self._design.heaters}
        return {channel: self.source.channels[channel].outputs[letter] for channel, letter in letters.items()}

    def _sense(self, first: int, channel: int) -> float:
        """The outputs share one flicker of the laser, until one of them is read again or the bench changes."""
        with self._sensing:
            lit = self.lit
            if self.switch:
                lit = self.switch.channel - 1 if self.switch.channel else None
            if (state := (lit, self.drives)) != self._state or first + channel not in self._reading:
                self._state, self._reading = state, dict(enumerate(self._light(*state).tolist()))
            return self._reading.pop(first + channel, 0.0)

    def _light(self, lit: int | None, drives: dict[int, float]) -> Real:
        if self._photons:
            return self.hidden.count(lit or 0, drives, self._photons * (lit is not None), _DARK_COUNTS)
        if lit is None:
            return self._offsets + self.hidden.flaws.noise_floor * self._random.normal(size=self._design.ports)
        return self._offsets + self.hidden.measure(lit, drives)

    def _bench_text(self) -> str:
        # Nothing here needs time to settle. A long time-out keeps a busy computer from failing a run.
        top = 'format = "neumark-bench"\nversion = 1\nvisa_library = "@py"\nsettle_s = 0\nintegration_s = 0.0001\n'
        entries, ports = [f'[[sources]]\nport = "{self.source.port}"\n'], range(self._design.ports)
        commands = "emulated-counter" if self._photons else "keysight-n7745a"
        for meter, first in zip(self.meters, self._firsts, strict=True):
            entries.append("[[meters]]\n" + _entry(meter.resource, commands, ports[first : first + self._firsts.step]))
        if self.switch:
            entry = _entry(self.switch.resource, "emulated-switch", ports)
            entries.append(f"[switch]\n{entry}dark_channel = 0\nsettle_s = 0\n")
        return f"{top}wavelength_nm = 1550\n" + "".join(f"\n{entry}timeout_s = 5\n" for entry in entries)


def _with_checksum(text: bytes) -> bytes:
    return _FIRST_LINE.format(zlib.crc32(text)).encode() + text


def _remove_unless_changed(path: Path, written: bytes) -> None:
    with suppress(OSError):
        if path.is_file() and path.read_bytes() == written:
            path.unlink()


def _entry(resource: str, commands: str, ports: range) -> str:
    wiring = f'"{ports[0]}-{ports[-1]}" = "1-{len(ports)}"'
    return f'resource = "{resource}"\ncommands = "{commands}"\nports = {{ {wiring} }}\n'
