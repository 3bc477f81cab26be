"""From a bench file to the instruments of a chip, with every check that needs no connection."""

import runpy
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import FilePath, envelope, naming
from neumark_backends.chip.model.chip import Chip
from neumark_backends.lab.bench.bench_file import BenchFile, SourceEntry, load_bench_file, own_channels, sound_entries
from neumark_backends.lab.bench.optical import Meter, Switch
from neumark_backends.lab.instruments.heaters import Wiring
from neumark_backends.lab.instruments.lock import locked
from neumark_backends.lab.instruments.qontrol_source import QontrolSource
from neumark_backends.lab.instruments.scpi_source import ScpiSource
from neumark_backends.lab.instruments.template_file import template_name
from neumark_backends.records import from_document

MeasureFunction = Callable[[int, dict[int, float]], ArrayLike]
_Wired = TypeVar("_Wired", Wiring, Meter)


@dataclass(frozen=True)
class Instruments:
    """The `function`, if there is one, reads the light. It also sets the heaters, unless there are `wirings`."""

    chip: Chip
    wirings: tuple[Wiring, ...] = ()
    meters: tuple[Meter, ...] = ()
    switch: Switch | None = None
    function: MeasureFunction | None = None
    counts: bool = False
    settle_s: float = 0.0
    fixed_input: int | None = None
    dark_levels: tuple[float, ...] = ()
    measure_dark: bool = False
    function_file: Path | None = None

    @property
    def unit(self) -> str:
        return "counts" if self.counts else "a.u." if self.function else "mW"

    @property
    def addresses(self) -> list[str]:
        """Of whatever drives the heaters."""
        return [wiring.address for wiring in self.wirings] or [str(self.function_file or "")]

    def setup(self) -> dict[str, object]:
        """Whatever must stay the same for readings to go together. The meters say who they are once they are open."""
        sources = [wiring.channels for wiring in self.wirings]
        return {
            "meters": [(m.link.identity, m.template.read, dict(sorted(m.channels.items()))) for m in self.meters],
            "wavelength or integration time": [meter.settings for meter in self.meters],
            "function": self.function_file and (self.function_file.name, getattr(self.function, "__name__", "")),
            "wiring of the heaters": ({heater.name: heater.channel for heater in self.chip.heaters}, sources),
            "wiring of the switch": self.switch and self.switch.channels,
            "addresses": [*(wiring.address for wiring in self.wirings), *(m.link.resource for m in self.meters)],
        }

    def check_input(self, port: int) -> None:
        if port not in range(self.chip.ports):
            raise InputError(f"the chip's inputs run from 0 to {self.chip.ports - 1}, so there is no input {port!r}")
        if self.fixed_input not in (None, port):
            raise InputError(f"input {port} is needed, but the bench's 'fixed_input' is {self.fixed_input}")
        if self.switch and port not in self.switch.channels:
            raise InputError(f"input {port} is needed, but it is not among the 'ports' of the bench's switch")


def load_instruments(bench: FilePath | MeasureFunction, chip: Chip, counts: bool = False) -> Instruments:
    """`counts` is for a function, since a bench file says that itself."""
    if callable(bench):
        return Instruments(chip, function=bench, counts=counts)
    file, folder = load_bench_file(bench), Path(bench).parent
    with naming(bench):
        if file.sources and file.settle_s is None:
            raise InputError("'settle_s' is missing; give the seconds that the chip needs to settle after a change")
        meters = () if file.function else _meters(file, chip, folder)
        with naming("switch"):
            switch = Switch(file.switch, file, folder) if file.switch else None
        instruments = Instruments(
            chip,
            wirings=_wirings(file, chip, folder),
            meters=meters,
            switch=switch,
            counts=file.function.counts if file.function else meters[0].template.unit == "counts",
            settle_s=file.settle_s if file.settle_s and file.sources else 0.0,
            fixed_input=file.fixed_input,
            dark_levels=_dark_levels(file.dark_levels, chip),
            measure_dark=not (file.function or file.dark_levels) if file.measure_dark is None else file.measure_dark,
        )
        if not file.function:
            return instruments
        script = (folder / file.function.file).resolve()
        instruments = replace(instruments, function_file=script)
        with locked(instruments.addresses):  # the script may set up its devices as it loads
            return replace(instruments, function=load_function(script, file.function.name))


def load_wirings(path: FilePath, chip: Chip) -> tuple[Wiring, ...]:
    """The sources alone."""
    file = load_bench_file(path)
    with naming(path):
        return _wirings(file, chip, Path(path).parent)


def load_sound_wirings(path: FilePath, chip: Chip) -> tuple[Wiring, ...]:
    """Each source whose own entry is sound, so that no slip elsewhere keeps it from being switched off."""
    entries, wirings = sound_entries(path), []
    sources = entries["sources"] if isinstance(entries.get("sources"), list) else []
    library = str(entries.get("visa_library") or "")
    for number, written in enumerate(source for source in sources if isinstance(source, dict)):
        try:
            entry = from_document(SourceEntry, envelope("bench") | written, "bench", 1)[0]
            wirings.append(_wiring(entry, chip, library, Path(path).parent, len(sources) == 1))
        except InputError as slip:
            notify(f"{path}: sources[{number}]: {slip}")
    with naming(path):
        return _covering("channel", "sources", wirings, needed=())


def load_function(path: Path, name: str) -> MeasureFunction:
    """The file runs as a module would, and may import others that lie beside it."""
    if not path.is_file():
        raise InputError(f"there is no file {str(path)!r}; 'file' is counted from the bench file's folder")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        function: MeasureFunction | None = runpy.run_path(str(path)).get(name)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path.name} fails as it loads, with {type(error).__name__}: {error}") from error
    if not callable(function):
        raise InputError(f"{path.name} has no function {name!r}", remedies=[f"define {name}(port, drives)"])
    return function


def _wirings(file: BenchFile, chip: Chip, folder: Path) -> tuple[Wiring, ...]:
    is_alone = len(file.sources) == 1
    wirings = _made("sources", file.sources, lambda entry: _wiring(entry, chip, file.visa_library, folder, is_alone))
    return _covering("channel", "sources", wirings, [heater.channel for heater in chip.heaters if wirings])


def _wiring(entry: SourceEntry, chip: Chip, library: str, folder: Path, is_alone: bool) -> Wiring:
    if entry.channels is None and not is_alone:
        raise InputError("'channels' is missing", remedies=["with several sources, each must say which it drives"])
    if entry.resource and entry.commands:
        commands = template_name(entry.commands, folder)
        source = ScpiSource(entry.resource, commands, visa_library=library, timeout=entry.timeout_s)
        return Wiring(chip, source, None if entry.channels is None else own_channels(entry.channels, source.template))
    chain = QontrolSource(entry.port or "", timeout=entry.timeout_s)
    return Wiring(chip, chain, None if entry.channels is None else own_channels(entry.channels))


def _meters(file: BenchFile, chip: Chip, folder: Path) -> tuple[Meter, ...]:
    watched = chip.detectors or range(chip.ports)
    made = _made("meters", file.meters, lambda entry: Meter(entry, file, folder, watched))
    hint = "list the ports that have one as 'detectors' in the chip file"
    meters = _covering("output port", "meters", made, watched, hint)
    if len({meter.template.unit == "counts" for meter in meters}) > 1:
        raise InputError("it has both counters and power meters, whose readings have no common unit; keep one kind")
    return meters


def _dark_levels(given: tuple[float, ...], chip: Chip) -> tuple[float, ...]:
    """One for each port, from one for each port or each detector."""
    if len(given) in (0, chip.ports):
        return given
    if len(given) != len(ports := chip.detectors or range(chip.ports)):
        raise InputError(f"'dark_levels' must give each of the {len(ports)} output ports with a detector a level")
    levels = dict(zip(sorted(ports), given, strict=True))
    return tuple(levels.get(port, 0.0) for port in range(chip.ports))


def _made(key: str, entries: Sequence[Any], make: Callable[[Any], _Wired]) -> list[_Wired]:
    """The instrument of each entry under `key`."""
    made, addresses = [], [entry.resource or getattr(entry, "port", "") for entry in entries]
    for number, (entry, address) in enumerate(zip(entries, addresses, strict=True)):
        with naming(f"{key}[{number}]"):
            if address in addresses[:number]:
                raise InputError(f"{address!r} is listed twice", remedies=["give it one entry with all its channels"])
            made.append(make(entry))
    return made


def _covering(thing: str, key: str, made: list[_Wired], needed: Iterable[int], *remedies: str) -> tuple[_Wired, ...]:
    """Those that are wired to the chip at all, if each `needed` channel or port is on just one."""
    covered: set[int] = set()
    for instrument in made:
        if twice := covered & instrument.channels.keys():
            raise InputError(f"the chip's {thing} {quoted(sorted(twice))} has two {key}", remedies=["keep one"])
        covered |= instrument.channels.keys()
    if missing := sorted(set(needed) - covered):
        raise InputError(
            f"the chip's {thing} {quoted(missing)} is on none of the [[{key}]]", remedies=["add it", *remedies]
        )
    return tuple(instrument for instrument in made if instrument.channels)
