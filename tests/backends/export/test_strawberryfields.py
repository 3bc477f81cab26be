"""Programs, scripts and text formats on the real Strawberry Fields and Perceval."""

import inspect
import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.export.strawberry_files import import_strawberryfields
from support import (
    LAYOUTS,
    chip_phases,
    distinct_states,
    drawn_chip,
    random_density,
    random_states,
    statistics,
    uncompiled_strawberryfields,
)

sf = uncompiled_strawberryfields()
STATES = distinct_states(3)
HOSTILE = ['"""\nraise SystemExit(9)\n"""', "ψ'\\", "a\rBSgate(1, 0) | [0, 1];"]


def matrix_of(program):
    return program.compile(compiler="passive").circuit[0].op.p[0]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("backend", ["fock", "gaussian"])
def test_both_backends_agree_with_the_matrix(backend, layout):
    program = neumark.compile(STATES, strategy="equal", layout=layout)
    assert abs(backends.simulate(program, backend) - statistics(program, STATES)).max() < 1e-12


def test_mixed_states_verify():
    program = neumark.compile([random_density(5, 2, seed) for seed in range(2)], strategy="min-error")
    assert backends.verify(program).keys() == {"fock", "gaussian"}


def test_a_live_program_prepares_its_state():
    program = neumark.compile(STATES, strategy="equal")
    state = sf.Engine("fock", backend_options={"cutoff_dim": 2}).run(backends.to_strawberryfields(program, 1)).state
    assert state.mean_photon(program.outcomes.index(1))[0] == pytest.approx(program.measurement.success[1])
    assert np.allclose(matrix_of(backends.to_strawberryfields(program)), program.circuit.unitary())


def test_a_size_beyond_a_backend_names_the_other():
    program = neumark.compile(random_states(18, 36))
    with pytest.raises(ValueError, match="--backend gaussian"):
        backends.simulate(program, "fock")
    with pytest.warns(neumark.Notice, match="only the gaussian"):
        assert backends.verify(program)["gaussian"] < 1e-12


def test_the_script_runs_without_neumark_keeps_labels_as_text_and_leaves_nothing_behind():
    """The script carries our own function for the import. Here Numba compiles, as it does for users."""
    program = neumark.compile(STATES, labels=HOSTILE)
    backends.emit(program, "strawberryfields", "script.py")
    assert inspect.getsource(import_strawberryfields) in Path("script.py").read_text(encoding="utf-8")
    code = (
        "import runpy, sys, scipy.integrate\n"
        "sys.modules['neumark'] = None\n"
        "runpy.run_path('script.py', run_name='__main__')\n"
        "assert 'pkg_resources' not in sys.modules and not hasattr(scipy.integrate, 'simps')"
    )
    printed = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    assert printed["states"] == HOSTILE
    assert abs(printed["probabilities"] - statistics(program, STATES)).max() < 1e-12


@pytest.mark.parametrize("target", ["blackbird", "xir"])
def test_text_formats_load_back_with_their_unused_modes(target):
    program = neumark.compile(
        np.pad(STATES, ((0, 0), (0, 4))) + 1e-6 * np.eye(3, 7, 2), layout="sparse", labels=HOSTILE
    )
    backends.emit(program, target, "circuit.txt")
    loaded = sf.io.loads(Path("circuit.txt").read_text(), ir=target)
    assert loaded.num_subsystems == program.circuit.modes
    assert abs(matrix_of(loaded) - program.circuit.unitary()).max() < 1e-14


@pytest.mark.parametrize("layout", ["compact", "two-level"])
def test_percevals_simulator_gives_the_same_statistics(layout, capsys):
    program = neumark.compile(STATES, layout=layout, labels=HOSTILE)
    assert np.allclose(backends.to_perceval(program).compute_unitary(), program.circuit.unitary())
    backends.emit(program, "perceval", "script.py")
    runpy.run_path("script.py", run_name="__main__")
    assert abs(json.loads(capsys.readouterr().out)["probabilities"] - statistics(program, STATES)).max() < 1e-9


def test_the_lossy_model_matches_loss_channels():
    """Pulses through the chip's own couplers and losses, onto click detectors."""
    from thewalrus import threshold_detection_prob

    program, chip = neumark.compile(STATES), drawn_chip(5)
    table = backends.make_table(program, chip, retune=False)
    ours = backends.simulate_experiment(program, chip, table, backends.Setup(efficiency=0.7, mean_photons=0.8)).events
    phases, lossy = chip_phases(chip, table), sf.Program(5)
    with lossy.context as q:
        for port, amplitude in zip(table.inputs, np.sqrt(0.8) * STATES[1], strict=True):
            sf.ops.Coherent(abs(amplitude), np.angle(amplitude)) | q[port]
        for mzi in chip.mzis:
            a, b = (q[mode] for mode in mzi.modes)
            for role, error in zip(("phi", "theta"), mzi.coupler_errors, strict=True):
                sf.ops.Rgate(phases[mzi.name, role]) | a
                sf.ops.BSgate(np.pi / 4 + error, np.pi / 2) | (a, b)
            for mode in (a, b):
                sf.ops.LossChannel(10 ** (-mzi.loss_db / 10)) | mode
        for mode in q:
            sf.ops.LossChannel(0.7) | mode
    state = sf.Engine("gaussian").run(lossy).state
    theirs = [threshold_detection_prob(state.means(), state.cov(), pattern) for pattern in np.eye(6, 5, dtype=int)]
    assert np.allclose(ours[1, :6], theirs, atol=1e-10)
