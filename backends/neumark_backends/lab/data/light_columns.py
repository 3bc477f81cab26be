"""The light in a file of readings: which columns hold it, in which unit, and whether the outputs agree on that."""

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import DBM, NO_UNIT, Index, Option, Real, Remedy, squared
from neumark_backends.chip.model.chip import Chip
from neumark_backends.lab.data.sheet import Column, Sheet, number_outputs, numbered_families
from neumark_backends.lab.data.suspect_values import skewness, without_extremes

# A wrong prefix is a factor of 1000, of which a good facet beside poor ones may hide this much.
THOUSANDFOLD = 1000 / 5
_MAY_BE_LIGHT = {"", "p", "power", "ch", "channel", "v", "d", "o", "y", "t", "ai", "opm"}
# Noise takes a dark linear reading a little below 0. Light is in dBm if this share of it lies this share of the
# whole range below 0.
_NEGATIVE_SHARE, _NEGATIVE_DEPTH = 0.2, 0.1
_MOSTLY = 0.5
_HIGHEST_DBM, _LEAST_RANGE_DB, _DBM_SKEW = 100, 15, -0.5
_WHOLE_SHARE = 0.95  # of the values of photon counts, so that a stray cell decides nothing
# An output is compared with the others at this quantile of its light, if the design gives it this share there.
_BRIGHT_QUANTILE, _LEAST_SHARE, _SETTINGS = 0.9, 1e-2, 200


def read_light(sheet: Sheet, chip: Chip, asked: str | None) -> tuple[Real, Real, str]:
    """The linear light and the dark level that was subtracted, with a column a port, and the quantity of both."""
    outputs = _outputs(sheet, chip)
    light, dark = np.full((len(sheet.lines), chip.ports), np.nan), np.zeros((len(sheet.lines), chip.ports))
    for column in sheet.having("dark level"):
        if (port := int(column.name.split("_")[-1])) in outputs:
            dark[:, port] = sheet.values(column)
            outputs[port].unit = column.unit if outputs[port].unit == NO_UNIT else outputs[port].unit
    quantity = _settle_unit(sheet, list(outputs.values()), asked)
    sheet.find_losses(outputs.values())
    for port, column in outputs.items():
        light[:, port] = sheet.values(column)
    for port, column in outputs.items():
        if np.mean(light[:, port] < -_NEGATIVE_DEPTH * np.nan_to_num(light).max()) > _MOSTLY:
            remedies = ["if it is in dBm say so", "else change its sign"]
            raise InputError(f"the light in column {column} is negative", remedies=remedies)
    lit = light[np.isfinite(light) & (light != 0)]
    if quantity in ("", "rate") and len(lit) and np.mean(lit % 1 == 0) > _WHOLE_SHARE:
        quantity = "counts"
    return light, dark, quantity


def _outputs(sheet: Sheet, chip: Chip) -> dict[int, Column]:
    watched = np.flatnonzero(chip.watched).tolist()
    numbered = number_outputs(sheet, chip.ports, watched)
    outputs = {port: column for port, column in numbered.items() if port in watched and not sheet.is_empty(column)}
    if not outputs:
        cause = f"it needs the light in columns out0 to out{chip.ports - 1}, which `neumark measure` adds to a plan"
        raise sheet.unplaced(cause, f"out{watched[0]}")
    if missing := [f"out{port}" for port in watched if port not in outputs]:
        notify(
            f"{sheet.path}: the column {quoted(missing)} is missing or empty, so nothing is known of that output; add "
            "it, or list only the outputs that have a detector under 'detectors' in the chip file"
        )
    return outputs


def place_without_a_chip(sheet: Sheet) -> None:
    """Numbers that the rules cannot place are drives, except that columns such as P0, P1 after those are light."""
    unknown = sheet.strangers()
    for column in unknown:
        column.role = "drive"
    for (words, _), family in list(numbered_families(unknown).items())[-1:]:
        if _MAY_BE_LIGHT & set(words.split("_")) and 1 < len(family) < len(unknown) and not sheet.having("light"):
            for column in family.values():
                column.role = "light"


def _settle_unit(sheet: Sheet, outputs: list[Column], asked: str | None) -> str:
    """The quantity that all outputs share. Where the header gives no unit, they may turn out to be in dBm."""
    quantities = {column.unit.quantity for column in outputs}
    if len(quantities) > 1:
        named = quoted(sorted(quantity or "none" for quantity in quantities))
        raise InputError(f"the outputs are in different units, of {named}; give each its unit, and all the same kind")
    if quantities != {""}:
        if asked and any(column.unit.is_logarithmic != (asked == "dbm") for column in outputs):
            raise InputError(f"{Option('unit', asked)} contradicts the header; leave it out")
        return quantities.pop()
    numbers = [without_extremes(sheet.numbers(column)) for column in outputs]
    are_most_in_dbm = sum(map(_looks_logarithmic, numbers)) >= len(outputs) / 2
    if not asked and are_most_in_dbm and _looks_logarithmic(np.concatenate(numbers)):
        asked = "dbm"
        notify(
            f"{sheet.path}: the light does not look like a linear power, so we read it as dBm",
            remedies=[Remedy("give {} to confirm, or {}", Option("unit", "dbm"), Option("unit", "linear"))],
        )
    if asked != "dbm":
        return ""
    for column in outputs + sheet.having("monitor"):
        column.unit = DBM if column.unit == NO_UNIT else column.unit
    return DBM.quantity


def _looks_logarithmic(values: Real) -> bool:
    """Whether much of it is below 0, or its long tail points down."""
    if not len(values):
        return False
    if np.quantile(values, _NEGATIVE_SHARE) < -_NEGATIVE_DEPTH * np.ptp(values):
        return True
    return bool(np.ptp(values) > _LEAST_RANGE_DB and values.max() < _HIGHEST_DBM and skewness(values) < _DBM_SKEW)


def check_balance(sheet: Sheet, chip: Chip, inputs: Index, light: Real) -> None:
    """Name an output that is a thousand times brighter or dimmer, beside the others, than the design has it."""
    rng = np.random.default_rng(0)
    phases = rng.uniform(0, 2 * np.pi, (len(chip.cold_phases), _SETTINGS))
    sent = np.eye(chip.ports, dtype=complex)[:, rng.choice(inputs, _SETTINGS)]
    powers = squared(chip.optics.propagate(phases, sent))
    expected = np.quantile(powers / powers.sum(axis=0), _BRIGHT_QUANTILE, axis=1)
    found = np.quantile(np.nan_to_num(light), _BRIGHT_QUANTILE, axis=0)
    columns = [c for c in sheet.having("light") if expected[c.number] > _LEAST_SHARE and found[c.number] > 0]
    gains = np.array([found[column.number] / expected[column.number] for column in columns])
    gains /= np.quantile(gains, 0.5, method="lower") if columns else 1
    # A dead detector is dim too. But nothing other than its unit makes one output outshine all the rest.
    is_a_slip = len(columns) > 2 and (gains > THOUSANDFOLD).sum() == 1
    for column, gain in zip(columns, gains, strict=True):
        cause = (
            f"the light in column {column} is about {'a thousand times' if gain > 1 else 'a thousandth of'} that of "
            "the others, which the chip would keep as a loss"
        )
        if gain > THOUSANDFOLD and is_a_slip and column.unit == NO_UNIT:
            raise InputError(cause, remedies=["give each output its unit, as in 'out0 (mW)'"])
        if not 1 / THOUSANDFOLD < gain < THOUSANDFOLD:
            notify(f"{sheet.path}: {cause}; check its unit and its detector")
