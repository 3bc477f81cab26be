"""The checks of a chip that involve more than one of its entries."""

from collections.abc import Hashable, Iterable, Sequence

from neumark.errors import InputError
from neumark_backends.chip.model.detection import Background, Readout
from neumark_backends.chip.model.elements import Element, Mzi, Phase
from neumark_backends.chip.model.heater import Crosstalk, Heater, Tilt


def check_heaters(heaters: Sequence[Heater]) -> None:
    _check_unique("heaters", "name", ((heater.name, heater.name) for heater in heaters))
    _check_unique("heaters", "channel", ((heater.channel, heater.name) for heater in heaters))


def check_mzis(mzis: Sequence[Mzi], heaters: Sequence[Heater], ports: int) -> None:
    _check_unique("MZIs", "name", ((mzi.name, mzi.name) for mzi in mzis))
    for mzi in mzis:
        _check_modes(ports, mzi, f"MZI {mzi.name!r}")
    names = {mzi.name for mzi in mzis}
    for heater in heaters:
        if heater.mzi is None or heater.role is None:
            raise InputError(f"heater {heater.name!r}: 'mzi' or 'role' is missing; fill in both, or list 'elements'")
        if heater.mzi not in names:
            raise InputError(f"heater {heater.name!r}: there is no MZI {heater.mzi!r}; name one from 'mzis'")
    _check_unique("heaters", "MZI and role", (((h.mzi, h.role), h.name) for h in heaters))


def check_elements(elements: Sequence[Element], heaters: Sequence[Heater], ports: int) -> None:
    names, known = [], {heater.name for heater in heaters}
    for number, element in enumerate(elements):
        place = f"elements[{number}]"
        _check_modes(ports, element, place)
        if isinstance(element, Phase) and element.heater is not None:
            if element.heater not in known:
                raise _no_heater(element.heater, place)
            names.append((element.heater, place))
        elif isinstance(element, Phase) and element.name is not None:
            names.append((element.name, place))
    _check_unique("phases", "heater or name", names)
    placed = {element.heater for element in elements if isinstance(element, Phase)}
    for heater in heaters:
        if heater.name not in placed:
            raise InputError(f"heater {heater.name!r} sets no phase; name it in one of the 'elements', or remove it")
        if heater.mzi is not None or heater.role is not None:
            raise InputError(f"heater {heater.name!r}: beside 'elements' it has no 'mzi' or 'role'; remove them")


def _check_modes(ports: int, part: Mzi | Element, place: str) -> None:
    if max(part.modes) >= ports:
        raise InputError(f"{place}: the modes of {ports} ports run from 0 to {ports - 1}")


def check_heat(
    crosstalk: Sequence[Crosstalk], tilt: Sequence[Tilt], elements: Sequence[Element], heaters: Sequence[Heater]
) -> None:
    own = {heater.name: abs(heater.rad_per_mw) for heater in heaters}
    targets = own.keys() | {element.name for element in elements if isinstance(element, Phase)}
    # A learnt chip may have a million entries, so we word a place only once something is wrong there.
    pairs = [(entry.source, entry.target) for entry in crosstalk]
    if len(set(pairs)) < len(pairs):
        _check_unique("entries", "source and target", ((pair, f"crosstalk[{n}]") for n, pair in enumerate(pairs)))
    for number, entry in enumerate(crosstalk):
        if entry.source not in own or entry.target not in targets:
            raise _no_heater(entry.target if entry.source in own else entry.source, f"crosstalk[{number}]")
        most = own.get(entry.target, own[entry.source])
        if entry.source == entry.target or not abs(entry.rad_per_mw) < most:
            raise InputError(
                f"crosstalk[{number}] from {entry.source!r} to {entry.target!r}: it must join two different "
                f"heaters, and be weaker than a heater's own {most:g} rad/mW"
            )
    _check_unique("entries", "target", ((entry.target, f"tilt[{n}]") for n, entry in enumerate(tilt)))
    for number, tilted in enumerate(tilt):
        if tilted.target not in targets:
            raise _no_heater(tilted.target, f"tilt[{number}]")


def _no_heater(name: str, place: str) -> InputError:
    return InputError(f"{place}: there is no heater {name!r}", remedies=["name one from 'heaters'"])


def check_detection(ports: int, detectors: Sequence[int] | None, background: Background, readout: Readout) -> None:
    if detectors is not None and not (0 < len(set(detectors)) == len(detectors) and max(detectors) < ports):
        raise InputError(
            f"'detectors' must list ports from 0 to {ports - 1}, each once, not {list(detectors)}",
            remedies=["leave it out if every port has a detector"],
        )
    for key, rows, counts in (("stray", background.stray, (0, 1, ports)), ("leakage", background.leakage, (0, ports))):
        if len(rows) not in counts or any(len(row) != ports for row in rows):
            raise InputError(f"the {key!r} of 'background' must have a row and a column for each of the {ports} ports")
    for key in ("dark", "compression"):
        if len(getattr(readout, key)) not in (0, ports):
            raise InputError(f"the {key!r} of 'readout' must give each of the {ports} ports a value")


def _check_unique(things: str, what: str, keyed: Iterable[tuple[Hashable, str]]) -> None:
    seen: dict[Hashable, str] = {}
    for key, name in keyed:
        if key in seen:
            raise InputError(f"the {things} {seen[key]!r} and {name!r} have a duplicate {what}, {key!r}; change one")
        seen[key] = name
