"""What a notebook shows of an ensemble, a measurement, a program and a circuit."""

import numpy as np
import pytest

import neumark
from neumark import BeamSplitter, Circuit, PhaseShifter
from support import EXAMPLES
from support_notebook import OUR_TAGS, page, tables, words

PAIR = [[1, 0], [0.6j, 0.8]]


def test_a_program_shows_its_detectors_and_its_measurement():
    program = neumark.compile(PAIR, labels=["H", "tilted"])
    statistics = [
        ["state", "prior", "success", "wrong", "inconclusive"],
        ["H", "0.5", "0.4", "0", "0.6"],
        ["tilted", "0.5", "0.4", "0", "0.6"],
    ]
    assert tables(program.measurement) == [statistics]
    assert tables(program) == [[["verdict", "detector"], ["H", "0"], ["tilted", "2"]], statistics]
    assert "Inputs: modes 0, 1. Inconclusive detectors: 1." in words(program)
    assert "Total success 0.4 (proven upper bound 0.4)" in words(program)
    neumark.save_program(program, "program.json")
    assert tables(neumark.load_program("program.json")) == tables(program)


def test_errors_show_and_a_tiny_success_keeps_its_digits():
    assert tables(neumark.discriminate(PAIR, strategy="min-error"))[0][1] == ["0", "0.5", "0.9", "0.1", "0"]
    assert float(tables(neumark.discriminate([[1, 0], [1, 1e-8]]))[0][1][2]) == pytest.approx(5e-17, rel=1e-4, abs=0)


def test_a_bound_says_what_it_bounds():
    assert "on the rate of verdicts 0.4" in words(neumark.discriminate(PAIR, strategy="max-confidence"))
    assert "on any number of modes 0.4" in words(neumark.discriminate(PAIR, modes=2))
    assert "bound" not in words(neumark.discriminate(PAIR, strategy="square-root"))


def test_groups():
    wiring, statistics = tables(neumark.compile(neumark.read_states(EXAMPLES / "filter.csv")))
    assert [row[0] for row in wiring] == ["verdict", "one", "rest"]
    assert statistics[0][:4] == ["state", "group", "prior", "success"]
    assert statistics[2] == ["left", "rest", "0.333333", "0.784", "0", "0.216"]


def test_exclusion():
    wiring, statistics = tables(neumark.compile(neumark.read_states(EXAMPLES / "pbr.json"), strategy="exclude"))
    assert wiring[1][0] == "not 00"
    assert np.allclose(np.array(statistics)[1:, 2:].astype(float), [1, 0, 0], atol=1e-7)


def test_a_povm_without_states_shows_probabilities_and_no_success():
    program = neumark.compile_povm([np.diag([0.5, 0]), np.diag([0, 1]), np.diag([0.5, 0])], inconclusive_element=2)
    assert tables(program)[1] == [
        ["state \\ verdict", "outcome 0", "outcome 1", "inconclusive"],
        ["input 0", "0.5", "0", "0.5"],
        ["input 1", "0", "1", "0"],
    ]
    assert "success" not in words(program)


def test_a_circuit_shows_its_elements():
    circuit = Circuit.from_elements(3, [BeamSplitter((0, 2), 0.25, -0.0), PhaseShifter(1, 1.5)])
    assert tables(circuit)[0][1:] == [["beam splitter", "0, 2", "0.25", "0"], ["phase shifter", "1", "", "1.5"]]
    assert words(Circuit.from_elements(1, [])) == "Circuit: 1 mode, 0 beam splitters, depth 0"


@pytest.mark.parametrize(
    ("label", "shown"),
    [
        *((text, text) for text in ("<script>alert(1)</script>", "</table><img src=x onerror='f()'>", "&lt; $a$ |ψ⟩")),
        ("a\nb\x00\ud800", r"a\nb\x00\ud800"),
        ("<" * 5000 + "end", "<" * 24 + "…" + "<" * 20 + "end"),
    ],
    ids=["script", "tags", "entity", "controls", "long"],
)
def test_labels_stay_text(label, shown):
    named = neumark.compile(PAIR, labels=[label, "b"])
    grouped = neumark.compile(PAIR, groups=[label, "b"])
    povm = neumark.compile_povm([np.diag([1, 0]), np.diag([0, 1])], labels=[label, "b"])
    for value in (named, named.ensemble, grouped, grouped.ensemble, povm.measurement):
        assert {element.tag for element in page(value).iter()} <= OUR_TAGS
        assert all(any(shown in row for row in table) for table in tables(value))


def test_large_values_are_cut_and_a_large_file_is_not_simulated():
    size = 1024
    states = neumark.Ensemble.from_states(np.eye(size))
    measurement = neumark.Measurement(
        states, np.eye(size), np.arange(size), states.labels, neumark.compile(PAIR).strategy
    )
    first = np.arange(size**2 // 2) % (size - 1)
    circuit = Circuit(size, np.column_stack([first, first + 1]), np.zeros(len(first)), np.zeros(len(first)))
    ports = tuple(range(size))
    program = neumark.Program(states, circuit, ports, ports, states.labels, measurement.strategy, "<given>")
    for value in (states, measurement, program, circuit):
        assert len(value._repr_html_()) < 2500
        assert len(tables(value)[0]) == 17
        assert "The first 16 of " in words(value)
    assert "Inputs: modes 0-1023." in words(program)
    assert "<given> layout" in words(program)
    assert "measurement" not in vars(program)

    wide = neumark.compile_unitary(np.eye(20)).measurement
    assert np.shape(tables(wide)) == (1, 17, 10)
    assert "The first 10 of 22 columns are shown." in words(wide)
