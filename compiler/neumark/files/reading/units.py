"""Headings in plain words, and the units that they, or a row under them, may give."""

import re
import unicodedata
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    """`factor` leads to our own unit of the `quantity`: mA, V, mW, Ω or s. Decibels are first made linear."""

    quantity: str
    factor: float = 1.0
    is_logarithmic: bool = False
    is_ratio: bool = False  # plain dB, which may be a transmission or a loss

    def is_multiple_of(self, other: "Unit") -> bool:
        return (self.quantity, self.is_logarithmic) == (other.quantity, other.is_logarithmic)


NO_UNIT, ARBITRARY, DBM = Unit(""), Unit("arbitrary"), Unit("power", is_logarithmic=True)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "milli": 1e-3, "micro": 1e-6}
_BASE_UNITS = {
    "a amp amps ampere amperes": Unit("current", 1e3),
    "v volt volts": Unit("voltage"),
    "w watt watts": Unit("power", 1e3),
    "ω ohm ohms": Unit("resistance"),
    "s sec second seconds": Unit("time"),
}
# As `plain_name` spells them, so that counts/s is counts_s.
UNITS = {
    prefix + spelling: Unit(unit.quantity, scale * unit.factor)
    for spellings, unit in _BASE_UNITS.items()
    for spelling in spellings.split()
    for prefix, scale in _PREFIXES.items()
}
UNITS |= {"dbm": DBM, "db": Unit("power", 1.0, True, is_ratio=True), "dbw": Unit("power", 1e3, True)}
UNITS |= {"min": Unit("time", 60), "hours": Unit("time", 3600), "kcounts": Unit("counts", 1e3)}
UNITS |= dict.fromkeys(("counts", "count", "cts", "clicks", "photons"), Unit("counts"))
UNITS |= dict.fromkeys(("cps", "hz", "1_s", "counts_s", "count_s", "cts_s"), Unit("rate"))
UNITS |= {"kcps": Unit("rate", 1e3), "khz": Unit("rate", 1e3), "mcps": Unit("rate", 1e6), "mhz": Unit("rate", 1e6)}
UNITS |= dict.fromkeys(("a_u", "au", "arb", "arb_u", "arb_units"), ARBITRARY)
_OTHER_UNITS = re.compile(r"rad|deg(?:rees)?|°c?|%|nm", re.IGNORECASE)


def plain_name(cell: str) -> str:
    """'Optical power (µW)' as 'optical_power_uw', and 'S₁' as 's1'."""
    cell = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", unicodedata.normalize("NFKC", cell)).replace("μ", "u")
    return "_".join(re.findall(r"[^\W_]+", cell.lower()))


def is_unit(text: str) -> bool:
    return bool(_OTHER_UNITS.fullmatch(text) or (re.fullmatch(r"[\w/]+", text) and plain_name(text) in UNITS))
