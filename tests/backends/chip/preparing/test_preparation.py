"""Experiments from one fibre, judged from their drive values by the model in `support` or by a hidden chip."""

import itertools
import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.model.elements import Phase
from neumark_backends.chip.model.heater import Crosstalk
from neumark_backends.choices import CELLS
from neumark_backends.lab.bench.measure import measure_tables
from support import (
    BB84_CUBED,
    IDEAL_OPTICS,
    TRINE,
    chip_phases,
    chip_transfer,
    distinct_states,
    drawn_chip,
    prepared_statistics,
    random_density,
    random_states,
    rates,
    run,
    run_json,
    two_states,
    with_heaters,
)

STATES = distinct_states(3)
PROGRAM = neumark.compile(STATES)
PAIR = neumark.compile(two_states(0.6), labels=["H", "T"])
WITH_ZEROS = neumark.compile([[1, 0, 0], [0.6, 0.8, 0], [0, 0.6j, 0.8]])
CLOSE_PAIR = neumark.compile(two_states(0.9))


def prepared(program, chip, **options):
    """Tables within the limits whose measuring phases agree, and their statistics."""
    tables = backends.prepare_tables(program, chip, **options)
    assert all(0 <= s.drive <= h.max_drive for t in tables for s, h in zip(t.settings, chip.heaters, strict=True))
    names = {(h.mzi, h.role) if chip.mzis else h.name: h.name for h in chip.heaters}
    phases = [chip_phases(chip, table) for table in tables]
    varying = {
        name for key, name in names.items() if max(abs(np.sin((p[key] - phases[0][key]) / 2)) for p in phases) > 1e-7
    }
    assert varying <= set(tables[0].prepared.heaters)
    found = prepared_statistics(
        lambda table: chip_transfer(chip, chip_phases(chip, table)), tables, len(program.labels)
    )
    assert np.allclose(tables[0].predicted.probabilities, found, atol=1e-10)
    return tables, found


def overlaps_after_the_last_change(chip, tables):
    """The sizes of the states' overlaps, once the light has passed every MZI that differs between the tables."""
    making, is_early, needed = set(tables[0].prepared.heaters), [], set()
    for before, element in reversed(list(itertools.pairwise((None, *chip.elements)))):
        ends_mzi = getattr(before, "heater", None) in making and before.heater.endswith(("_lower", "_theta"))
        is_early.append(ends_mzi or not needed.isdisjoint(element.modes) or getattr(element, "heater", None) in making)
        needed |= set(element.modes) if is_early[-1] else set()
    first_part = [element for element, early in zip(chip.elements, reversed(is_early), strict=True) if early]
    stub = SimpleNamespace(ports=chip.ports, mzis=(), elements=first_part, input_loss_db=(), output_loss_db=())
    light = np.array([chip_transfer(stub, chip_phases(chip, table))[:, table.inputs[0]] for table in tables])
    light /= np.linalg.norm(light, axis=1, keepdims=True)
    return abs(light.conj() @ light.T)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("mesh", "ports", "port"), [("clements", 8, 0), ("clements", 7, 3), ("reck", 6, None)])
def test_an_ideal_chip_with_crosstalk_gives_the_ideal_statistics(cell, mesh, ports, port):
    chip = with_heaters(drawn_chip(ports, mesh, IDEAL_OPTICS, cell=cell), max_drive=1.358)
    tables, found = prepared(PROGRAM, chip, port=port)
    assert np.allclose(found, PROGRAM.measurement.probabilities, atol=1e-9)
    assert [table.prepared.fidelity for table in tables] == pytest.approx([1, 1, 1])
    assert len(tables[0].prepared.heaters) <= 2 * 3 + 1


@pytest.mark.parametrize(("cell", "program"), [*((cell, WITH_ZEROS) for cell in CELLS), ("phi-first", PROGRAM)])
def test_a_flawed_chip_makes_the_right_overlaps_and_names_no_state_wrongly(cell, program):
    chip = drawn_chip(8, cell=cell, screens="outputs")
    tables, found = prepared(program, chip, port=0)
    right, wrong = rates(found / found.sum(axis=1, keepdims=True))
    assert wrong < 1e-12 * right
    assert right > 0.95 * program.measurement.total_success
    kets = program.ensemble.kets
    assert np.allclose(overlaps_after_the_last_change(chip, tables), abs(kets.conj() @ kets.T), atol=2e-3)


def test_a_cell_that_leaks_from_one_edge_makes_the_states_exactly_from_the_other():
    tables, _ = prepared(PROGRAM, drawn_chip(8, cell="phi-first-lower"), port=7)
    assert min(table.prepared.fidelity for table in tables) > 1 - 1e-9


def test_heat_on_a_waveguide_that_no_heater_holds_is_tuned_out():
    chip = drawn_chip(8, cell="phi-last")
    middle = len(chip.elements) // 2
    elements = (*chip.elements[:middle], Phase(2, phase_rad=0.7, name="bare"), *chip.elements[middle:])
    chip = replace(chip, elements=elements, crosstalk=(*chip.crosstalk, Crosstalk("A1_theta", "bare", 0.05)))
    right, wrong = rates(prepared(PROGRAM, chip, port=0)[1])
    assert wrong < 1e-12 * right


def test_states_are_made_on_as_few_paths_as_they_span():
    with pytest.warns(neumark.Notice, match="another basis, on 4 paths"):
        _, found = prepared(neumark.compile(BB84_CUBED, layout="sparse"), drawn_chip(10, spreads=IDEAL_OPTICS), port=0)
    assert np.allclose(found[:, :4], np.eye(4) / 2)


@pytest.mark.parametrize(
    "program",
    [
        neumark.compile(STATES, strategy="equal"),
        neumark.compile(STATES, [0.5, 0.3, 0.2], max_error=0.01),
        neumark.compile(TRINE, strategy="min-error"),
        neumark.compile(TRINE, strategy="max-confidence"),
        neumark.compile(TRINE, strategy="exclude", max_error=0),
        neumark.compile(STATES, groups=["one", "rest", "rest"]),
        neumark.compile([random_density(3, rank, rank) for rank in (1, 2)]),
        neumark.compile_povm([np.outer(ket, ket.conj()) * 2 / 3 for ket in TRINE], random_states(2, 2)),
        neumark.compile_unitary(np.fft.fft(np.eye(3)) / np.sqrt(3)),
    ],
    ids=lambda program: str(program.strategy),
)
def test_every_kind_of_program(program):
    ports = 5 if program.ensemble.dimension == 2 else 7
    tables, found = prepared(program, drawn_chip(ports, spreads=IDEAL_OPTICS), port=0)
    assert np.allclose(found, program.measurement.probabilities, atol=1e-9)
    assert sum(table.prepared.weight for table in tables) == pytest.approx(len(program.ensemble))
    flawed = prepared(program, drawn_chip(ports), port=0)[1]
    assert abs(flawed / flawed.sum(axis=1, keepdims=True) - found).max() < 0.15


@pytest.mark.parametrize(("program", "port", "too_few", "enough"), [(PROGRAM, 0, 4, 8), (PAIR, None, 3, 5)])
def test_a_small_chip_is_told_how_many_ports_would_do(program, port, too_few, enough):
    with pytest.raises(ValueError, match=r"needs at least (\d+) ports") as error:
        backends.prepare_tables(program, drawn_chip(too_few), port=port)
    needed = int(re.search(r"at least (\d+)", str(error.value))[1])
    assert needed <= enough
    prepared(program, drawn_chip(needed, spreads=IDEAL_OPTICS), port=port)
    with pytest.raises(ValueError, match="no room"):
        backends.prepare_tables(program, drawn_chip(needed - 1), port=port)


def test_a_flawed_chip_with_fewer_ports_than_verdicts_is_refused_in_words():
    with pytest.raises(neumark.InputError, match=r"no room.*needs at least"):
        backends.prepare_tables(PROGRAM, drawn_chip(2))


def test_limits_hold_for_every_state():
    with pytest.raises(ValueError, match="max_total_power_mw"):
        backends.prepare_tables(PAIR, replace(drawn_chip(5), max_total_power_mw=2.0))
    with pytest.raises(ValueError, match="out of reach"):
        backends.prepare_tables(PAIR, with_heaters(drawn_chip(5), max_drive=0.4))


def test_the_commands_take_the_folder_as_one_experiment():
    chip = drawn_chip(5)
    neumark.save_program(PAIR, "p.json")
    backends.save_chip(chip, "c.json")
    Path("t").mkdir()
    Path("t/state-7.json").write_text("left over")
    assert "fidelity" in run("table", "p.json", "--chip", "c.json", "--prepare", "--inputs", 0, "-o", "t").stdout
    assert sorted(path.name for path in Path("t").iterdir()) == ["state-0.json", "state-1.json", "state-7.json.bak"]
    tables, on_chip = backends.load_tables("t"), ("--chip", "c.json", "--table", "t")
    expected = prepared_statistics(lambda table: chip_transfer(chip, chip_phases(chip, table)), tables, 2)
    assert np.allclose(
        run_json("simulate", "p.json", *on_chip, "--shots", 9999, "--seed", 0, "--counts", "n.csv")["probabilities"],
        expected,
    )
    assert run_json("check", "p.json", "n.csv", *on_chip)["consistent"]
    assert run_json("tolerance", "p.json", *on_chip, "--chips", 1)["retuned"]["passed"]["value"] == 1
    run("draw", "p.json", *on_chip, "-o", "t.svg")
    assert "makes the state H" in Path("t.svg").read_text()
    assert "a folder" in run("table", "p.json", "--chip", "c.json", "--prepare", "-o", "t.csv", status=2).stderr
    assert "whole folder" in run("simulate", "p.json", "--chip", "c.json", "--table", "t/state-0.json", status=2).stderr
    neumark.save_program(neumark.compile(two_states(0.6)), "p.json")
    assert "another program" in run("simulate", "p.json", *on_chip, status=2).stderr


def test_a_mixed_state_is_measured_and_checked_by_its_weights():
    program = neumark.compile([np.diag([0.8, 0.2]), np.full((2, 2), 0.5)], strategy="min-error")
    chip, rng = drawn_chip(4), np.random.default_rng(0)
    backends.save_tables(tables := backends.prepare_tables(program, chip), "t")
    assert sorted(path.stem for path in Path("t").iterdir()) == ["state-0-0", "state-0-1", "state-1"]

    def count(port, drives):
        table = replace(tables[0], settings=[replace(s, drive=drives[s.channel]) for s in tables[0].settings])
        return rng.poisson(1e5 * abs(chip_transfer(chip, chip_phases(chip, table))[:, port]) ** 2)

    measure_tables(["t"], chip, count, "n.csv", counts=True)
    result = backends.check_counts(program, "n.csv", backends.simulate_experiment(program, chip, tables))
    assert result.consistent
    assert result.rates["right"].value == pytest.approx(program.measurement.total_success, abs=0.02)
