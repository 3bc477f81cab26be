"""Inputs for the tests, and models written from the documented formulas alone, to hold the product against."""

import csv
import json
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from click.testing import CliRunner
from scipy.optimize import brentq

import neumark
from neumark_backends import Spreads, blank_chip, make_table, plan_readings
from neumark_backends.chip.prediction.random_chips import random_chip
from neumark_backends.export.strawberry_files import import_strawberryfields
from neumark_cli.main import main

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
LAYOUTS = ("compact", "sparse", "clements", "reck", "two-level")
BB84 = np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(2)
BB84_CUBED = np.array([np.kron(np.kron(ket, ket), ket) for ket in BB84])
TRINE = np.array([[1, np.exp(2j * np.pi * k / 3)] for k in range(3)]) / np.sqrt(2)
IDEAL_OPTICS = Spreads(0, 0, 0, crosstalk=0.04)


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def normalised(kets):
    return kets / np.linalg.norm(kets, axis=1, keepdims=True)


def random_states(count, dimension, seed=0):
    return normalised(gaussian(seed, count, dimension))


def distinct_states(count, dimension=None, seed=0):
    """Random, but far enough apart that the optimum names them all."""
    return normalised(gaussian(seed, count, dimension or count) + 2.5 * np.sqrt(count) * np.eye(count, dimension))


def symmetric_states(weights):
    count = len(weights)
    return np.exp(2j * np.pi * np.outer(range(count), range(count)) / count) * np.sqrt(weights / np.sum(weights))


def random_unitary(size, seed=0):
    return np.linalg.qr(gaussian(seed, size, size))[0]


def two_states(overlap, seed=0):
    return np.array([[1, 0], [overlap * np.exp(0.7j), np.sqrt(1 - overlap**2)]]) @ random_unitary(2, seed)


def random_density(dimension, rank, seed):
    factor = gaussian(seed, dimension, rank)
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def drawn_chip(ports, mesh="clements", spreads=None, seed=0, **cell):
    return random_chip(blank_chip(ports, mesh, **cell), spreads or Spreads(), np.random.default_rng(seed))


def with_heaters(chip, **changes):
    return replace(chip, heaters=tuple(replace(heater, **changes) for heater in chip.heaters))


def unitary_of(modes, elements):
    total = np.eye(modes, dtype=complex)
    for element in elements:
        if isinstance(element, neumark.PhaseShifter):
            total[element.mode] *= np.exp(1j * element.phi)
        else:
            c, s, e = np.cos(element.theta), np.sin(element.theta), np.exp(1j * element.phi)
            total[list(element.modes)] = np.array([[c, -s / e], [e * s, c]]) @ total[list(element.modes)]
    return total


def tally(transfer, outcomes, states, count):
    """A row a state (a ket or a density matrix), a column a verdict. `transfer` has a column for each component."""
    table = np.zeros((len(states), count + 1))
    for row, state in zip(table, np.asarray(states), strict=True):
        clicks = abs(transfer @ state) ** 2 if state.ndim == 1 else (transfer @ state @ transfer.conj().T).diagonal()
        for outcome, click in zip(outcomes, clicks.real, strict=True):
            row[-1 if outcome is None else outcome] += click
    return table


def statistics(program, states):
    transfer = unitary_of(program.circuit.modes, program.circuit)[:, list(program.inputs)]
    return tally(transfer, program.outcomes, states, len(program.labels))


def rates(table, priors=None):
    """The total probabilities of a right and of a wrong verdict."""
    priors = np.full(len(table), 1 / len(table)) if priors is None else np.asarray(priors)
    return priors @ table.diagonal(), priors @ (table[:, :-1] * (1 - np.eye(len(table)))).sum(axis=1)


def heater_power(heater, drive):
    def volts(milliamps):
        return heater.resistance_ohm * milliamps / 1000 * (1 + heater.nonlinearity_per_ma2 * milliamps**2)

    current = (
        drive
        if heater.drive == "current"
        else brentq(lambda i: volts(i) - drive, 0, 1500 * drive / heater.resistance_ohm + 1e-9, xtol=1e-15)
    )
    return volts(current) * current


def chip_phases(chip, table):
    """(MZI, role) or the name of a heater or a fixed phase → its phase, from the drive values alone."""
    drives = {setting.heater: setting.drive for setting in table.settings}
    powers = {heater.name: heater_power(heater, drives[heater.name]) for heater in chip.heaters}
    phases = {e.name: e.phase_rad for e in chip.elements if e.kind == "phase" and e.name}
    for h in chip.heaters:
        heated = h.phase_offset_rad + h.rad_per_mw * powers[h.name] + h.rad_per_mw2 * powers[h.name] ** 2
        phases[h.name] = heated if h.stuck_phase_rad is None else h.stuck_phase_rad
    for entry in chip.crosstalk:
        phases[entry.target] += entry.rad_per_mw * powers[entry.source]
    return phases if chip.elements else {(heater.mzi, heater.role): phases[heater.name] for heater in chip.heaters}


def element_matrix(element, phases):
    if element.kind == "phase":
        return np.exp(1j * phases.get(element.heater or element.name, element.phase_rad)) * np.eye(1)
    if element.kind == "loss":
        return 10 ** (-element.loss_db / 20) * np.eye(1)
    stays, crosses = np.sqrt(1 - element.ratio), 1j * np.sqrt(element.ratio)
    return 10 ** (-element.loss_db / 20) * np.array([[stays, crosses], [crosses, stays]])


def chip_transfer(chip, phases):
    def coupler(error):
        c, s = np.cos(np.pi / 4 + error), np.sin(np.pi / 4 + error)
        return np.array([[c, 1j * s], [1j * s, c]])

    def port_loss(losses):
        return np.diag(10 ** (-np.array(losses or [0] * chip.ports) / 20)).astype(complex)

    total = port_loss(chip.input_loss_db)
    for mzi in chip.mzis:
        theta, phi = (np.diag([np.exp(1j * phases.get((mzi.name, role), 0)), 1]) for role in ("theta", "phi"))
        block = coupler(mzi.coupler_errors[1]) @ theta @ coupler(mzi.coupler_errors[0]) @ phi
        total[list(mzi.modes)] = 10 ** (-mzi.loss_db / 20) * block @ total[list(mzi.modes)]
    for element in chip.elements:
        total[list(element.modes)] = element_matrix(element, phases) @ total[list(element.modes)]
    return port_loss(chip.output_loss_db) @ total


def chip_statistics(chip, table, states):
    transfer = chip_transfer(chip, chip_phases(chip, table))[:, list(table.inputs)]
    return tally(transfer * np.exp(1j * np.array(table.input_phases_rad)), table.outcomes, states, len(states))


def checked_table(program, chip, states, **options):
    """A table within the limits, and its statistics by the model here, which its own prediction must match."""
    table = make_table(program, chip, **options)
    assert all(0 <= s.drive <= h.max_drive for s, h in zip(table.settings, chip.heaters, strict=True))
    found = chip_statistics(chip, table, states)
    assert np.allclose(table.predicted.probabilities, found, atol=1e-10)
    return table, found


def assert_exact(program, chip, states, **options):
    table, found = checked_table(program, chip, states, **options)
    assert abs(found - program.measurement.probabilities).max() < 1e-9
    return table


def uncompiled_strawberryfields():
    """Numba takes most of a minute over its kernels and The Walrus's, which do our small circuits at once as Python.

    This acts only on the first import in a process, so call it as a test file loads. Our own kernels stay compiled.
    """
    with mock.patch("numba.config.DISABLE_JIT", True):
        return import_strawberryfields()


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(*arguments, status=0):
    return json.loads(run(*arguments, "--json", status=status).stdout)


def take_readings(design, measure, path="readings.csv", edit=None, unit="", **plan):
    """Run a plan as a lab's own script would. `edit` may spoil the light, a row a reading, before it is saved."""
    plan_readings(design, "plan.csv", **plan)
    header, *rows = csv.reader(Path("plan.csv").read_text().splitlines())
    channels = [heater.channel for heater in design.heaters]
    light = np.array([measure(int(port), dict(zip(channels, map(float, row), strict=True))) for port, *row in rows])
    light = light if edit is None or (edited := edit(light)) is None else edited
    lines = [header + [f"out{port}{unit}" for port in range(design.ports)], *map(list.__add__, rows, light.tolist())]
    Path(path).write_text("\n".join(",".join(map(str, line)) for line in lines))
    return path


def by_channel(table):
    return {setting.channel: setting.drive for setting in table.settings}


def prepared_statistics(transfer_of, tables, verdicts):
    """A row a state, a column a verdict. `transfer_of(table)` is the chip's matrix under a table."""
    rows = np.zeros((tables[-1].prepared.state + 1, verdicts + 1))
    for table in tables:
        clicks = tally(transfer_of(table)[:, list(table.inputs)], table.outcomes, [[1]], verdicts)[0]
        rows[table.prepared.state] += table.prepared.weight * clicks
    return rows


def true_wrong_share(hidden, tables):
    right, wrong = rates(prepared_statistics(lambda table: hidden.transfer(by_channel(table)), tables, len(tables)))
    return wrong / (right + wrong)
