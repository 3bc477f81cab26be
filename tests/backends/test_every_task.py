"""Verdicts that name groups or rule states out keep their meaning in files, simulators, tables and checks."""

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from support import LAYOUTS, TRINE, chip_phases, chip_transfer, distinct_states, drawn_chip, run, run_json, tally

KETS = distinct_states(3)
OWN, FIRST_OR_REST = np.eye(3, dtype=bool), np.array([[1, 0], [0, 1], [0, 1]], dtype=bool)
PARTLY_DEPENDENT = np.array([[1, 0, 0], [1, 0, 0], [0.6, 0.8, 0], [0, 0.6, 0.8]])
# The states, the options, and the verdicts that are right for each state.
TASKS = {
    "exclude": (TRINE, {"strategy": "exclude"}, ~OWN),
    "exclude without error": (TRINE, {"strategy": "exclude", "max_error": 0}, ~OWN),
    "filter": (KETS, {"groups": ["one", "rest", "rest"]}, FIRST_OR_REST),
    "groups with errors": (TRINE, {"groups": ["one", "rest", "rest"], "strategy": "min-error"}, FIRST_OR_REST),
    "few modes": (KETS, {"modes": 4}, OWN),
    "square root": (KETS, {"strategy": "square-root"}, OWN),
    "partly dependent": (PARTLY_DEPENDENT, {"min_success": 0.1}, np.eye(4, dtype=bool)),
    "inconclusive element": (KETS, None, OWN),
}


def stored(task, layout="compact"):
    """The program after a trip through its file, with its states and right verdicts."""
    states, options, right = TASKS[task]
    if options is None:
        program = neumark.compile_povm(neumark.discriminate(states).povm, states, layout, inconclusive_element=3)
    else:
        program = neumark.compile(states, layout=layout, **options)
    neumark.save_program(program, "program.json")
    loaded = neumark.load_program("program.json")
    assert (loaded.labels, loaded.strategy, loaded.names_states) == (program.labels, program.strategy, True)
    assert np.allclose(loaded.measurement.success, program.measurement.success)
    return loaded, states, right


def right_and_wrong_on(chip, table, states, right):
    transfer = chip_transfer(chip, chip_phases(chip, table))[:, list(table.inputs)]
    found = tally(transfer * np.exp(1j * np.array(table.input_phases_rad)), table.outcomes, states, right.shape[1])
    return [(found[:, :-1] * kind).sum() / len(states) for kind in (right, ~right)]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("task", TASKS)
def test_simulators_and_an_ideal_chip(task, layout):
    program, states, right = stored(task, layout)
    for backend in ("matrix", "gaussian"):
        assert np.allclose(backends.simulate(program, backend), program.measurement.probabilities)
    chip = backends.blank_chip(6)
    table = backends.make_table(program, chip)
    expected = program.measurement.total_success, program.measurement.error
    assert right_and_wrong_on(chip, table, states, right) == pytest.approx(expected, abs=1e-8)
    assert table.predicted.success == pytest.approx(expected[0])


@pytest.mark.parametrize("task", TASKS)
def test_an_imperfect_chip_is_retuned_to_the_right_verdicts(task):
    program, states, right = stored(task)
    chip, ideal = drawn_chip(6), program.measurement
    table = backends.make_table(program, chip)
    success, error = right_and_wrong_on(chip, table, states, right)
    assert error / (error + success) == pytest.approx(table.predicted.wrong_share, abs=1e-10)
    assert error / (error + success) < ideal.error / (ideal.error + ideal.total_success) + 1e-6
    assert success > 0.6 * ideal.total_success


@pytest.mark.parametrize(("task", "least_error"), [("exclude without error", 0), ("groups with errors", 1 / 6)])
def test_counts_are_held_against_the_least_error_of_the_same_task(task, least_error):
    program, _, _ = stored(task)
    run("simulate", "program.json", "--shots", 2000, "--counts", "counts.csv")
    result = run_json("check", "program.json", "counts.csv")
    assert result["min_error"] == pytest.approx(least_error, abs=1e-8)
    assert result["predicted"]["wrong"] == pytest.approx(least_error, abs=1e-8)
    study = backends.study_tolerance(program, chips=2, jobs=1)
    assert study.retuned.wrong_share == pytest.approx([least_error] * 2, abs=0.01)
