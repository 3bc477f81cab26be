import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import neumark
from neumark.files.storage import write_text
from support import BB84_CUBED, TRINE, distinct_states, random_density, random_states, random_unitary, run, two_states

PROGRAMS = {
    "pure": lambda: neumark.compile(random_states(3, 4), [0.2, 0.3, 0.5], labels=['"a"\n', "ψ₁", "=1+1"]),
    "mixed": lambda: neumark.compile([random_density(3, 2, seed) for seed in range(2)], max_error=0.05),
    "povm": lambda: neumark.compile_povm([np.outer(ket, ket.conj()) * 2 / 3 for ket in TRINE], two_states(0.5)),
    "groups": lambda: neumark.compile(distinct_states(3), groups=["a", "b", "b"]),
    "no elements": lambda: neumark.compile([[1]]),
    "unitary": lambda: neumark.compile_unitary(random_unitary(3)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", PROGRAMS)
@pytest.mark.parametrize("path", ["a.json", "a.npz"])
def test_programs_round_trip(kind, path):
    program = PROGRAMS[kind]()
    neumark.save_program(program, path)
    loaded = neumark.load_program(path)
    for name in ("circuit", "inputs", "outcomes", "labels", "strategy", "layout", "bound"):
        assert getattr(loaded, name) == getattr(program, name)
    for name in ("kets", "owners", "priors", "labels"):
        assert np.array_equal(getattr(loaded.ensemble, name), getattr(program.ensemble, name))
    assert np.allclose(loaded.measurement.probabilities, program.measurement.probabilities, atol=1e-13)


@pytest.mark.parametrize("states", [BB84_CUBED, np.sqrt([[0.2, 0.2, 0, 0.6], [0, 0, 0.4, 0.6]])])
def test_a_loaded_sparse_program_needs_as_many_outputs_as_before(states):
    program = neumark.compile(states, layout="sparse")
    neumark.save_program(program, "a.json")
    loaded = neumark.load_program("a.json")
    assert len(loaded.measurement.rows) == len(program.measurement.rows) == len(states)
    assert np.allclose(loaded.measurement.probabilities, program.measurement.probabilities)


def saved(edit):
    neumark.save_program(neumark.compile(two_states(0.6)), "a.json")
    document = json.loads(Path("a.json").read_text())
    edit(document)
    Path("a.json").write_text(json.dumps(document))
    return "a.json"


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(version=9), "version 9.*upgrade"),
        (lambda d: d.update(format="neumark-chip"), "expected a program"),
        (lambda d: d.pop("modes"), "'modes' is missing"),
        (lambda d: d.update(modes=10**9), "limit"),
        (lambda d: d.update(inputs=[0, 0]), "'inputs'"),
        (lambda d: d.update(outcomes=[0, 7, None]), "'outcomes'"),
        (lambda d: d.update(success=[0.4]), "'success'"),
        (lambda d: d["elements"][1].update(theta="0.3"), "element 1 is damaged"),
        (lambda d: d["elements"][1].update(theta=float("nan")), "element 1 is invalid"),
        (lambda d: d["elements"][0].update(modes=[0, 9]), "element 0 is invalid"),
        (lambda d: d["states"][1].pop(), r"states\[1\] has 1 entries"),
    ],
)
def test_a_damaged_program_gets_a_one_line_error(edit, message):
    with pytest.raises(ValueError, match=rf"^a\.json: .*{message}.*$"):
        neumark.load_program(saved(edit))


def saved_as_archive(edit):
    neumark.save_program(neumark.compile(two_states(0.6)), "a.npz")
    with np.load("a.npz") as archive:
        arrays = dict(archive)
    edit(arrays)
    np.savez_compressed("a.npz", **arrays)
    return "a.npz"


def with_header(arrays, **changes):
    arrays["neumark-program"] = json.dumps(json.loads(str(arrays["neumark-program"])) | changes)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda a: with_header(a, version=9), "version 9.*upgrade"),
        (lambda a: with_header(a, modes=2), "element . is invalid"),
        (lambda a: with_header(a, elements=[]), "unknown key 'elements'"),
        (lambda a: a.update({"neumark-program": "[1"}), "not valid JSON"),
        (lambda a: a.pop("neumark-program"), "not a program"),
        (lambda a: a.pop("element_phi"), "lacks 'element_phi'"),
        (lambda a: a.update(element_phi=a["element_phi"][1:]), "one phi for each element"),
        (lambda a: a.update(element_phi=a["element_phi"] * 1j), "'element_phi' of the type complex"),
        (lambda a: a.update(element_theta=a["element_theta"] * np.nan), "element 0 is invalid"),
        (lambda a: a.update(element_modes=a["element_modes"].ravel()[1:]), "two modes for each"),
        (lambda a: a.update(element_kinds=a["element_kinds"] + 5), "element 0 is invalid"),
        (lambda a: a.update(states=a["states"] * np.nan), "NaN"),
        (lambda a: a.update(states=np.array([None])), "pickled"),
    ],
)
def test_a_damaged_archive_gets_a_one_line_error(edit, message):
    with pytest.raises(ValueError, match=rf"^a\.npz: .*{message}.*$"):
        neumark.load_program(saved_as_archive(edit))


def test_no_changed_byte_of_an_archive_changes_the_program_in_silence():
    program = neumark.compile(two_states(0.6))
    neumark.save_program(program, "a.npz")
    whole = Path("a.npz").read_bytes()
    for place in range(0, len(whole), 23):
        Path("b.npz").write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        with suppress(neumark.InputError):
            loaded = neumark.load_program("b.npz")
            assert (loaded.circuit, loaded.labels) == (program.circuit, program.labels)
            assert np.array_equal(loaded.ensemble.kets, program.ensemble.kets)


def test_the_contents_tell_the_form_whatever_the_name():
    program = neumark.compile(two_states(0.6))
    for written, renamed in (("a.json", "b.npz"), ("a.NPZ", "b.json")):
        neumark.save_program(program, written)
        assert neumark.load_program(Path(written).rename(renamed)).circuit == program.circuit
    assert Path("b.json").read_bytes().startswith(b"PK")


def test_commands_know_a_binary_program():
    np.savez("states.npz", states=TRINE)
    for path in ("a.json", "a.npz", "a.npz"):
        run("compile", "states.npz", "--strategy", "min-error", "-o", path)
    assert not list(Path().glob("*.bak*"))
    for command in ("show", "simulate"):
        assert run(command, "a.npz").stdout == run(command, "a.json").stdout.replace("a.json", "a.npz")
    for command in ("compile", "decompose"):
        assert "it is a neumark-program file" in run(command, "a.npz", status=2).stderr
    with pytest.raises(ValueError, match="it is a neumark-program file"):
        neumark.read_states("a.npz")
    assert "another kind" in run("emit", "a.json", "--to", "unitary", "-o", "a.npz", status=2).stderr


def test_a_changed_angle_in_an_archive_does_not_pass_in_silence():
    with pytest.warns(neumark.Notice, match="miss its recorded statistics"):
        neumark.load_program(saved_as_archive(lambda a: a.update(element_theta=a["element_theta"] * 0.99)))


def test_a_changed_phase_does_not_pass_in_silence():
    with pytest.warns(neumark.Notice, match="miss its recorded statistics"):
        neumark.load_program(saved(lambda d: d["elements"][-1].update(phi=1.234)))


def test_a_program_without_states_is_probed_input_by_input():
    program = neumark.load_program(saved(lambda d: [d.pop(key) for key in ("states", "priors", "labels")]))
    assert np.allclose(program.probabilities, abs(program.circuit.unitary()[:, :2].T) ** 2)


def test_a_small_program_loads_without_scipys_linear_algebra():
    script = "import sys, neumark; neumark.load_program('a.json').measurement.success; print(*sys.modules)"
    neumark.save_program(neumark.compile(BB84_CUBED), "a.json")
    assert "scipy.linalg" not in subprocess.check_output([sys.executable, "-c", script], text=True).split()


def test_a_failed_write_loses_nothing():
    def pieces():
        yield "half"
        raise KeyboardInterrupt

    Path("kept.json").write_text("whole")
    with pytest.raises(KeyboardInterrupt):
        write_text("kept.json", pieces())
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("kept.json", "whole")]
