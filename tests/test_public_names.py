"""Released names stay. This list may only grow, and each name on it is documented."""

import doctest
import inspect
import json
import re
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from ruff import find_ruff_bin

import neumark
import neumark_backends
from support import EXAMPLES, ROOT, chip_statistics

# The packages whose docstrings are held to the NumPy style, here and by ruff.
DOCUMENTED = ("neumark", "neumark_backends")
MANUAL = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
PUBLIC = {
    neumark: "BeamSplitter CheckError Circuit Ensemble InputError Measurement Notice PhaseShifter Program compile "
    "compile_povm compile_unitary decompose discriminate load_program lower_onto paper passes read_states save_program",
    neumark.paper: "Rotation final_configuration ladder_form reciprocal_states rotations u0 u1 unitary",
    neumark.passes: "drop_identities drop_unseen fuse_neighbours push_phases_to_outputs",
    neumark_backends: "Chip QontrolEmulator QontrolSource ScpiSource Setup Spreads Table blank_chip calibrate "
    "calibrated_chip check_counts draw_calibration draw_chip draw_circuit draw_tolerance draw_verdicts emit load_chip "
    "load_table make_table save_chip save_table send simulate simulate_experiment study_tolerance to_perceval "
    "to_strawberryfields verify EmulatedLab measure_plan open_bench switch_off draw_learning learn load_tables "
    "plan_readings prepare_tables save_tables trim overlap_tables measured_overlaps make_report Flaws "
    "Optics compile_optics draw_optics load_optics save_optics",
}
WITH_EXAMPLES = {
    neumark: "compile discriminate Circuit Ensemble Measurement Program",
    neumark_backends: "blank_chip check_counts learn make_table plan_readings prepare_tables send simulate "
    "simulate_experiment",
}


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names(module):
    assert sorted(module.__all__) == sorted(PUBLIC[module].split())
    assert [name for name in module.__all__ if not getattr(module, name) or f"`{name}" not in MANUAL] == []


def test_released_methods_keep_their_meaning():
    circuit = neumark.decompose([[0.6, 0.8j], [0.8, -0.6j]])
    assert list(circuit.select([1])) == list(circuit)[1:2]
    assert circuit.select([True] * len(circuit)) == circuit

    program = neumark.compile([np.diag([0.8, 0.2]), np.full((2, 2), 0.5)], strategy="min-error")
    clicks = abs(program.circuit.unitary() @ program.input_amplitudes).T ** 2
    assert np.allclose(program.tally(clicks), program.measurement.probabilities)

    program, chip = neumark.compile([[1, 0], [0.6j, 0.8]]), neumark_backends.blank_chip(3)
    table = neumark_backends.make_table(program, chip)
    phases = chip.phases(chip.powers([setting.drive for setting in table.settings]))
    assert np.allclose(abs(table.light(program, chip)), [[1, 0.6], [0, 0.8], [0, 0]])
    expected = chip_statistics(chip, table, program.ensemble.kets)
    assert np.allclose(table.predict(program, chip, phases).probabilities, expected)


def listed_members(owner):
    """The attributes and methods in a class's own row of docs/python.md."""
    row = re.search(rf"^\| `{owner.__name__}` \|(.*)", MANUAL, re.MULTILINE)
    return re.findall(r"`(\w+)[`(]", row[1]) if row else []


def public_objects():
    """Every public function and class of the documented packages, and the listed methods and properties."""
    for module in (module for module in PUBLIC if module.__name__.split(".")[0] in DOCUMENTED):
        for name in module.__all__:
            if callable(public := getattr(module, name)):
                yield f"{module.__name__}.{name}", public
                for member in listed_members(public) if inspect.isclass(public) else ():
                    found = getattr(public, member, None)
                    if inspect.isroutine(found) or isinstance(found, property):
                        yield f"{module.__name__}.{name}.{member}", found


OBJECTS = dict(public_objects())


def each(is_wanted):
    wanted = {name: public for name, public in OBJECTS.items() if is_wanted(public)}
    return pytest.mark.parametrize("public", wanted.values(), ids=wanted)


def entries(public, *headings):
    """The entries under these headings of a NumPy-style docstring, without the text that each must have."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(public.__doc__), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    found = [entry for name in headings for entry in re.findall(r"^(\S.*)(\n +\S)?", sections.get(name, ""), re.M)]
    assert [entry for entry, text in found if not text] == [], "these are not explained"
    return [entry for entry, _ in found]


def names_under(public, *headings):
    found = [entry.partition(" : ") for entry in entries(public, *headings)]
    assert [names for names, _, kind in found if not kind] == [], "these have no type, and the site hides annotations"
    return [name.lstrip("*") for names, _, _ in found for name in names.split(", ")]


def arguments(public):
    return [name for name in inspect.signature(public).parameters if name != "self"]


@each(lambda public: True)
def test_a_docstring_starts_with_a_sentence(public):
    assert (public.__doc__ or "").split("\n")[0].endswith(".")


@each(lambda public: callable(public) and not inspect.isclass(public))
def test_a_function_documents_its_arguments_and_its_result(public):
    assert names_under(public, "Parameters", "Other Parameters") == arguments(public)
    has_result = inspect.signature(public).return_annotation not in (None, "None")
    assert bool(entries(public, "Returns", "Yields")) == has_result


@each(lambda public: inspect.isclass(public) and not issubclass(public, Exception))
def test_a_class_documents_its_arguments_and_attributes(public):
    """An argument that is kept as an attribute stands once, under either heading."""
    parameters, attributes = names_under(public, "Parameters", "Other Parameters"), names_under(public, "Attributes")
    assert sorted(parameters + [name for name in attributes if name in arguments(public)]) == sorted(arguments(public))
    listed = [name for name in listed_members(public) if not callable(getattr(public, name, None))]
    assert not listed or sorted(attributes) == sorted(listed)


@each(lambda public: ">>>" in (public.__doc__ or ""))
def test_examples_print_what_they_show(public):
    """Each starts with no names, so that it works when a user copies it."""
    Path("examples").symlink_to(EXAMPLES)
    examples = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0


@pytest.mark.parametrize("module", WITH_EXAMPLES, ids=lambda module: module.__name__)
def test_the_main_names_have_examples(module):
    assert [name for name in WITH_EXAMPLES[module].split() if ">>>" not in getattr(module, name).__doc__] == []


@pytest.mark.parametrize("name", ["Chip", "Table"])
def test_a_schema_has_the_start_of_its_docstring_and_no_section(name):
    schema = files("neumark_backends") / "schemas" / f"{name.lower()}.schema.json"
    description = json.loads(schema.read_text(encoding="utf-8"))["description"]
    assert inspect.getdoc(getattr(neumark_backends, name)).startswith(f"{description}\n\nAttributes"), "make schemas"


def test_ruff_checks_the_docstrings_of_every_module_with_a_public_name():
    faulty = 'def add(a, b):\n    """Add.\n\n    Parameters\n    ----------\n    a : int\n        One.\n    """\n'
    for module in {public.__module__ for public in OBJECTS.values() if callable(public)}:
        ruff = [find_ruff_bin(), "check", "--no-cache", "--stdin-filename", sys.modules[module].__file__]
        result = subprocess.run([*ruff, "--output-format=json"], input=faulty, capture_output=True, text=True, cwd=ROOT)
        assert [fault["code"] for fault in json.loads(result.stdout)] == ["D417"], module


def test_released_members_that_the_manual_does_not_list():
    chip = neumark_backends.blank_chip(2)
    assert chip.slots.tolist() == [1, 0]  # θ is the first heater, and light meets φ first
    with neumark_backends.QontrolEmulator(chip) as emulator:
        source = neumark_backends.QontrolSource(emulator.port)
        source.open([])
        try:
            assert source.read_all("current") == pytest.approx([0] * 8, abs=0.1)
        finally:
            source.close()
