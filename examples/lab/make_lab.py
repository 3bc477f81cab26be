"""Simulate the example lab: a 5-port chip, what its owner knows before calibrating, and the sweeps that they take.

Run it to write design.toml and sweeps.csv beside this file, or into the folder that you name.
"""

import csv
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from neumark_backends import Spreads, blank_chip
from neumark_backends.chip.chip import Crosstalk, Dac
from neumark_backends.experiment.random_chips import random_chip

FULL_DRIVE_MA = 1.45


def true_chip():
    """Like many real chips, it has no φ heaters in its first two columns."""
    rng = np.random.default_rng(5)
    chip = random_chip(blank_chip(5), Spreads(crosstalk=0), rng)
    kept = [heater for heater in chip.heaters if heater.role == "theta" or heater.mzi[0] not in "AB"]
    heaters = tuple(
        replace(
            heater,
            channel=channel,
            max_drive=FULL_DRIVE_MA,
            resistance_ohm=rng.normal(1540, 15),
            nonlinearity_per_ma2=rng.normal(0.006, 0.001),
            rad_per_mw=rng.normal(2.5, 0.04),
        )
        for channel, heater in enumerate(kept)
    )
    crosstalk = tuple(
        Crosstalk(source.name, target.name, rng.normal(0.07, 0.01))
        for source in heaters
        for target in heaters
        if source.mzi == target.mzi and source is not target
    )
    mzis = tuple(
        replace(mzi, coupler_errors=tuple(np.round(mzi.coupler_errors, 4).tolist()), loss_db=round(mzi.loss_db, 3))
        for mzi in chip.mzis
    )
    return replace(chip, mzis=mzis, heaters=heaters, crosstalk=crosstalk, dac=Dac(16, 6.0))


def design_lines(chip):
    yield "# A simulated chip before calibration. The heaters' last three values are placeholders."
    yield f'format = "neumark-chip"\nversion = 1\nports = {chip.ports}'
    yield f"dac = {{ bits = {chip.dac.bits}, full_scale = {chip.dac.full_scale} }}\nmzis = ["
    for mzi in chip.mzis:
        optics = f"coupler_errors = {list(mzi.coupler_errors)}, loss_db = {mzi.loss_db}"
        yield f'  {{ name = "{mzi.name}", modes = {list(mzi.modes)}, {optics} }},'
    yield "]\nheaters = ["
    for heater in chip.heaters:
        yield (
            f'  {{ name = "{heater.name}", mzi = "{heater.mzi}", role = "{heater.role}", channel = {heater.channel}, '
            f'drive = "current", max_drive = {heater.max_drive}, '
            "resistance_ohm = 1500, rad_per_mw = 2.5, phase_offset_rad = 0 },"
        )
    yield "]"


def sweep_rows(chip):
    rng = np.random.default_rng(6)
    heaters = {heater.name: heater for heater in chip.heaters}
    currents = (FULL_DRIVE_MA * np.sqrt(np.linspace(0, 1, 24))).round(4)

    def light(phase):
        return f"{0.2 * (1 + 0.97 * np.cos(phase)) + rng.normal(0, 2e-4):.5f}"

    yield ["heater", "channel", "current_ma", "voltage_v", "optical_power_mw", "port", "watched", "watched_current_ma"]
    for heater in chip.heaters:
        for current in np.linspace(0, FULL_DRIVE_MA, 6).round(4):
            voltage = heater.resistor.voltage(current) + rng.normal(0, 2e-4)
            yield [heater.name, heater.channel, current, f"{voltage:.4f}", "", "", "", ""]
        for current in currents:
            phase = heater.phase_offset_rad + heater.rad_per_mw * heater.power(current)
            yield [heater.name, heater.channel, current, "", light(phase), "cross", "", ""]
    for entry in chip.crosstalk:
        source, target = heaters[entry.source], heaters[entry.target]
        # The watched heater is held at the middle of its fringe, where the light responds the most.
        bias = round(target.drive_for_power((np.pi / 2 - target.phase_offset_rad) % np.pi / target.rad_per_mw), 4)
        for current in currents[::2]:
            heat = target.rad_per_mw * target.power(bias) + entry.rad_per_mw * source.power(current)
            yield [
                source.name,
                source.channel,
                current,
                "",
                light(target.phase_offset_rad + heat),
                "cross",
                target.name,
                bias,
            ]


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    (folder / "design.toml").write_text("\n".join(design_lines(true_chip())) + "\n", encoding="utf-8")
    with (folder / "sweeps.csv").open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream, lineterminator="\n").writerows(sweep_rows(true_chip()))
