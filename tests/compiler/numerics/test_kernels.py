"""The compiled loops against the plain ones, and both against the elements' documented matrices."""

import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import neumark
from neumark.numerics import kernels, rotations
from neumark.numerics.choice_of_loops import kernels_from, loops_for
from support import BB84_CUBED, gaussian, random_states, random_unitary, statistics, unitary_of

NEVER = 10**12
SKEW = gaussian(0, 6, 6) - gaussian(0, 6, 6).conj().T
UNITARIES = {
    "one mode": np.array([[1j]]),
    "phased permutation": np.eye(7)[[3, 0, 6, 1, 5, 2, 4]] * np.exp(1j * np.arange(7)),
    "blocks": block_diag(random_unitary(2), -1, random_unitary(3)),
    **{f"near reversal {size:g}": expm(size * SKEW)[::-1] for size in (1e-7, 1e-15)},
    "near underflow": np.eye(6)[::-1] + 1e-160 * SKEW,
    # The kernels take two entries at a time, and columns in strips of 32 rows.
    **{f"random {size}": random_unitary(size) for size in (2, 3, 31, 32, 33, 66)},
}


def both_ways(work):
    with kernels_from(0):
        assert loops_for(0) is kernels
        compiled = work()
    with kernels_from(NEVER):
        assert loops_for(10**6) is rotations
        return compiled, work()


@pytest.mark.parametrize("layout", ["clements", "reck"])
@pytest.mark.parametrize("name", UNITARIES)
def test_both_ways_give_the_same_mesh(name, layout):
    compiled, plain = both_ways(lambda: neumark.decompose(UNITARIES[name], layout))
    assert abs(unitary_of(compiled.modes, compiled) - UNITARIES[name]).max() < 1e-12
    if name.startswith("random"):  # elsewhere rounding may choose between equal meshes
        assert np.array_equal(compiled.pairs, plain.pairs)
        assert np.allclose(compiled.theta, plain.theta, atol=1e-9, rtol=0)
        assert np.allclose(np.exp(1j * compiled.phi), np.exp(1j * plain.phi), atol=1e-9, rtol=0)


@pytest.mark.parametrize("columns", [0, 1, 2, 5, 15])
def test_both_ways_carry_light_as_the_matrices_say(columns):
    rng = np.random.default_rng(columns)
    elements = [
        neumark.PhaseShifter(a, phi) if a == b else neumark.BeamSplitter((a, b), theta, phi)
        for (a, b), (theta, phi) in zip(np.sort(rng.integers(5, size=(40, 2))), rng.normal(0, 4, (40, 2)), strict=True)
    ]
    circuit, light = neumark.Circuit.from_elements(5, elements), gaussian(0, columns, 5).T
    for result in both_ways(lambda: circuit.apply(light)):
        assert np.allclose(result, unitary_of(5, elements) @ light, atol=1e-13, rtol=0)


@pytest.mark.parametrize(
    "states",
    [random_states(5, 9), random_states(9, 12), BB84_CUBED, block_diag(random_states(2, 3), random_states(3, 3, 1))],
)
def test_both_ways_compile_the_same_measurement(states):
    compiled, plain = both_ways(lambda: neumark.compile(states))
    assert np.array_equal(compiled.circuit.pairs, plain.circuit.pairs)
    assert abs(compiled.circuit.unitary() - plain.circuit.unitary()).max() < 1e-9
    assert np.allclose(statistics(compiled, states), statistics(plain, states), atol=1e-12, rtol=0)


def test_a_long_circuit_is_followed_to_its_end():
    count = 70_000
    circuit = neumark.Circuit(2, np.tile([0, 1], (count, 1)), np.full(count, 1 / count), np.zeros(count))
    for result in both_ways(lambda: circuit.apply([1, 0])):
        assert np.allclose(result, [np.cos(1), np.sin(1)], atol=1e-10, rtol=0)


@pytest.mark.parametrize("setup", ["sys.modules['numba'] = None", "os.environ['NUMBA_DISABLE_JIT'] = '1'"])
def test_a_large_mesh_needs_no_numba(setup):
    script = f"import os, sys, numpy, neumark; {setup}; print(neumark.decompose(numpy.eye(100)[::-1]).beam_splitters)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "4950\n"


def test_a_damaged_cache_does_not_stop_a_kernel(monkeypatch):
    def twice(value):
        return 2 * value

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(Path.cwd()))
    kernels._kernel(numba.float64)(twice)
    (index,) = Path().rglob("*.nbi")
    index.write_bytes(b"")
    assert kernels._kernel(numba.float64)(twice)(1.5) == 3


def test_small_jobs_get_the_kernels_once_they_add_up():
    script = """
import sys, numpy, neumark
from neumark.numerics.choice_of_loops import kernels_from

def loaded_after(calls, modes):
    for _ in range(calls):
        neumark.decompose(numpy.eye(modes)[::-1])
    return "numba" in sys.modules

with kernels_from():
    print(loaded_after(1, 128))
print(loaded_after(10, 24), loaded_after(30, 24))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["False", "False", "True"]
