"""Set-ups are held against a Jones calculus of the tests' own, and against Perceval."""

import csv
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.export.waveplates import compile_optics
from support import EXAMPLES, random_states, random_unitary, run
from support_optics import COMPLEX, PROGRAMS, REAL, TRINE, clicks, prepared, rank_one_povm, saved, verdicts

each_program = pytest.mark.parametrize("name", PROGRAMS)


@cache
def compiled(name):
    program = PROGRAMS[name]()
    return program, backends.compile_optics(program, prepare=True)


def probes(program):
    """The states and, if the measurement was given, any others."""
    others = random_states(6, program.ensemble.dimension, seed=1)
    return np.vstack([program.ensemble.kets, others]) if program.strategy.promise.is_given else program.ensemble.kets


def count(file, kind):
    return sum(element["kind"] == kind for element in file["elements"])


@each_program
def test_the_file_gives_the_statistics_and_loses_no_light(name):
    program, optics = compiled(name)
    file, kets = saved(optics), probes(program)
    assert abs(verdicts(file, kets, len(program.labels)) - program.measurement.probabilities_of(kets)).max() < 1e-9
    assert np.allclose(clicks(file, np.eye(program.ensemble.dimension)).sum(axis=1), 1)
    assert file["inputs"][:2] == [[0, "H"], [0, "V"]]
    assert count(file, "displacer") < program.circuit.modes
    assert backends.load_optics("optics.json") == optics


@each_program
def test_every_element_changes_the_statistics(name):
    program, optics = compiled(name)
    file, kets = saved(optics), probes(program)
    whole, elements = verdicts(file, kets, len(program.labels)), file["elements"]
    for place in range(len(elements)):
        without = verdicts(file, kets, len(program.labels), elements[:place] + elements[place + 1 :])
        assert abs(without - whole).max() > 1e-6, place


@pytest.mark.parametrize("name", REAL)
def test_real_measurements_need_only_half_wave_plates(name):
    _, optics = compiled(name)
    assert {element.kind for one in (optics, *optics.preparations) for element in one.elements} <= {
        "half_wave",
        "displacer",
    }


def test_real_states_get_the_real_part_of_a_povm_that_a_solver_left_slightly_complex():
    program = compiled("trine")[0]
    tilted = replace(program, circuit=replace(program.circuit, phi=program.circuit.phi + 1e-7))
    assert abs(tilted.measurement.povm.imag).max() > 1e-8
    assert {element.kind for element in backends.compile_optics(tilted).elements} == {"half_wave", "displacer"}


@pytest.mark.parametrize("outcomes", [2, 3, 4, 9])
def test_a_qubit_takes_few_displacers_and_one_quarter_wave_plate(outcomes):
    file = saved(backends.compile_optics(neumark.compile_povm(rank_one_povm(outcomes, 2, seed=outcomes))))
    assert count(file, "displacer") == min(2 * (outcomes - 2), outcomes - 1)
    assert (count(file, "quarter_wave"), len(file["detectors"])) == (1, outcomes)


def test_known_set_ups():
    """For cos θ H ± sin θ V, a plate at a with sin 2a = tan θ makes the two states orthogonal."""
    assert [getattr(element, "angle_deg", 0) % 45 for element in compiled("two states")[1].elements] == pytest.approx(
        [0, np.degrees(np.arcsin(1 / 2)) / 2, 0, 0, 22.5]
    )
    assert count(saved(compiled("four polarisations")[1]), "displacer") == 2
    assert compiled("permutation")[1].elements == ()
    assert [element.kind for element in compiled("circular")[1].elements] == ["quarter_wave"]


@each_program
def test_the_preparing_plates_make_each_state(name):
    program, optics = compiled(name)
    file, ensemble = saved(optics), program.ensemble
    for state in range(len(ensemble)):
        own = [(one["weight"], prepared(file, one)) for one in file["preparations"] if one.get("state") == state]
        kets = ensemble.kets[ensemble.owners == state]
        assert abs(sum(weight * np.outer(ket, ket.conj()) for weight, ket in own) - kets.T @ kets.conj()).max() < 1e-9


@each_program
def test_following_the_trimming_steps_undoes_unknown_phases(name):
    """Each plate and each displacer adds a random phase, and the file's own phases are not built."""
    program, optics = compiled(name)
    file, rng = saved(optics), np.random.default_rng(0)

    def built(elements, seed):
        phases, real = np.random.default_rng(seed), []
        for element in elements:
            if element["kind"] == "displacer":
                real.append(element | {"tilt": phases.uniform(0, 7)})
            elif element["kind"] != "phase":
                real += [element, {"kind": "phase", "path": element["path"], "phase_rad": phases.uniform(0, 7)}]
        return real

    table = built(file["elements"], rng)
    lights = {
        one["label"]: prepared(file, {"elements": built(one.get("elements", []), 1)}) for one in file["preparations"]
    }

    def place_of(displacer):
        return [k for k, element in enumerate(table) if element["kind"] == "displacer"][int(displacer) - 1]

    backends.save_optics(optics, "parts.csv")
    glasses, next_displacer = {}, 1
    for row in csv.DictReader(Path("parts.csv").read_text(encoding="utf-8").splitlines()):
        next_displacer += row["part"].startswith("BD")
        if row["kind"] == "glass":
            glasses[row["part"]] = int(row["path"]), next_displacer

    for step in file.get("notes", []):
        if step["tilt"] in glasses:
            path, displacer = glasses[step["tilt"]]
            knob, key = {"kind": "phase", "path": path}, "phase_rad"
            table.insert(place_of(displacer), knob)
        else:
            knob, key = table[place_of(step["tilt"].removeprefix("BD"))], "tilt"
        blocked = list(table)
        for path, behind in re.findall(r"(\d+) behind BD(\d+)", step.get("block_all_but", ""))[::-1]:
            blocked.insert(place_of(behind) + 1, {"kind": "iris", "path": int(path)})
        port, fringe = int(re.match(r"port (\d+) is dark", step["until"])[1]), 0
        for knob[key] in 2 * np.pi * np.arange(3) / 3:
            fringe += clicks(file, [lights[step["send"]]], blocked)[0, port] * np.exp(1j * knob[key])
        knob[key] = np.angle(-fringe)
        assert abs(fringe) > 1e-6
        assert clicks(file, [lights[step["send"]]], blocked)[0, port] < 1e-15
    kets = [np.sqrt(one["weight"]) * lights[one["label"]] for one in file["preparations"] if "state" in one]
    found = program.ensemble.by_state(verdicts(file, kets, len(program.labels), table))
    assert abs(found - program.probabilities).max() < 1e-8


@pytest.mark.parametrize("name", ["trine", "unsharp", "groups", "circular", "mixed qutrits", "symmetric", "BB84"])
def test_last_bits_and_the_layout_do_not_change_the_angles(name):
    program, optics = compiled(name)
    rng, circuit = np.random.default_rng(2), program.circuit

    def nudged(values):
        return values * (1 + 4e-16 * rng.normal(size=values.shape))

    other = next(other for other in neumark.lower_onto(program, circuit.modes) if other.layout == "reck")
    moved = replace(
        other,
        ensemble=replace(program.ensemble, kets=nudged(program.ensemble.kets)),
        circuit=replace(other.circuit, theta=nudged(other.circuit.theta), phi=nudged(other.circuit.phi)),
    )
    again = backends.compile_optics(moved, prepare=True)
    assert again.detectors == optics.detectors
    for one, two in zip((optics, *optics.preparations), (again, *again.preparations), strict=True):
        for first, second in zip(one.elements, two.elements, strict=True):
            assert vars(first) == pytest.approx(vars(second), abs=1e-6)


@pytest.mark.parametrize("name", ["two states", *list(COMPLEX)[:6], "Fourier"])
def test_in_perceval(name):
    """Its WP takes half the retardance, with the other sign, and has no mean phase. Its PBS moves H, and we move V."""
    import perceval as pcvl

    program, optics = compiled(name)
    file = saved(optics)
    paths = 1 + max(detector["path"] for detector in file["detectors"]) + count(file, "displacer")
    circuit = pcvl.Circuit(paths)
    for element in file["elements"]:
        if element["kind"] == "displacer":
            for path in reversed(range(paths - 1)):
                circuit.add(path, pcvl.PBS()).add(path, pcvl.PERM([1, 0]))
        elif element["kind"] == "phase":
            circuit.add(element["path"], pcvl.PS(element["phase_rad"]))
        else:
            half = np.pi / 2 if element["kind"] == "half_wave" else np.pi / 4
            circuit.add(element["path"], pcvl.WP(-half, np.radians(element["angle_deg"])))
            circuit.add(element["path"], pcvl.PS(half))
    unitary, kets = np.array(circuit.compute_unitary(use_polarization=True), dtype=complex), probes(program)
    powers = abs(unitary[:, [2 * path + "HV".index(side) for path, side in file["inputs"]]] @ kets.T) ** 2
    found = np.zeros((len(program.labels) + 1, len(kets)))
    for detector in file["detectors"]:
        for side in detector.get("polarisation", "HV"):
            found[-1 if detector["verdict"] is None else detector["verdict"]] += powers[
                2 * detector["path"] + "HV".index(side)
            ]
    assert np.allclose(found.T, program.measurement.probabilities_of(kets))


def test_a_wrong_set_up_is_not_handed_out(monkeypatch):
    smallest, elements = compile_optics.smallest_train, compile_optics.preparing_elements
    program = neumark.compile(TRINE[:2], strategy="min-error")
    monkeypatch.setattr(compile_optics, "preparing_elements", lambda kets: elements(kets[::-1]))
    with pytest.raises(neumark.CheckError, match="miss a state"):
        backends.compile_optics(program, prepare=True)
    monkeypatch.setattr(compile_optics, "smallest_train", lambda *given: replace(smallest(*given), elements=()))
    with pytest.raises(neumark.CheckError, match="miss the program's measurement"):
        backends.compile_optics(program)


def test_a_program_too_large_for_a_table_is_refused():
    with pytest.raises(neumark.InputError, match="is 33, above the limit of 32"):
        backends.compile_optics(neumark.compile_unitary(random_unitary(33)))
    run("compile", EXAMPLES / "two_states.json", "-o", "p.json")
    assert ".json" in run("emit", "p.json", "--to", "waveplates", "-o", "optics.svg", status=2).stderr
