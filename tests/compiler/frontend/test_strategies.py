"""Every figure here comes from the exported circuit, and is held against a closed form."""

import numpy as np
import pytest

import neumark
from neumark.files.compile_file import compile_file
from support import (
    BB84,
    EXAMPLES,
    LAYOUTS,
    TRINE,
    random_density,
    random_states,
    random_unitary,
    rates,
    statistics,
    two_states,
)

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SIC = (np.eye(2) + np.tensordot([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], PAULI, 1) / np.sqrt(3)) / 4


def measured(states, priors=None, **options):
    program = neumark.compile(states, priors, **options)
    return program, *rates(statistics(program, states), priors)


@pytest.mark.parametrize("prior", [0.5, 0.2])
@pytest.mark.parametrize("mixed", [False, True])
def test_helstrom(prior, mixed):
    states = [random_density(3, 1 + mixed, seed) for seed in range(2)]
    best = (1 + abs(np.linalg.eigvalsh(prior * states[0] - (1 - prior) * states[1])).sum()) / 2
    program, right, wrong = measured(states, [prior, 1 - prior], strategy="min-error")
    assert (right, wrong, program.bound) == pytest.approx((best, 1 - best, best), abs=1e-9)
    assert program.circuit.modes == 3


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("strategy", ["min-error", "max-confidence"])
def test_the_trine(strategy, layout):
    program, right, wrong = measured(TRINE, strategy=strategy, layout=layout)
    assert (right, wrong) == pytest.approx((2 / 3, 1 / 3), abs=1e-9)
    assert program.circuit.modes == 3


@pytest.mark.parametrize("margin", [0, 1e-12, 1e-6, 0.01, 0.05, 0.1, 0.4])
def test_an_error_margin_matches_hayashi_hashimoto_and_horibe(margin):
    program, right, wrong = measured(two_states(0.6), max_error=margin)
    assert right == pytest.approx((np.sqrt(margin) + np.sqrt(0.4)) ** 2 if margin < 0.1 else 0.9, abs=1e-8)
    assert wrong <= margin + 1e-13
    assert program.circuit.modes == (3 if margin < 0.1 else 2)


@pytest.mark.parametrize("rate", [0, 0.2, 0.5, 0.6, 0.8])
def test_a_fixed_inconclusive_rate_matches_chefles_and_barnett(rate):
    _, right, wrong = measured(two_states(0.6), inconclusive=rate)
    assert right == pytest.approx((1 - rate + np.sqrt((1 - rate) ** 2 - max(0.6 - rate, 0) ** 2)) / 2, abs=1e-8)
    assert 1 - right - wrong == pytest.approx(rate, abs=1e-11)


@pytest.mark.parametrize("count", [5, 10])
def test_min_error_meets_holevos_conditions_on_the_fewest_modes(count):
    states = random_states(count, count)
    program = neumark.compile(states, strategy="min-error")
    weighted = np.einsum("si,sj->sij", states, states.conj()) / count
    dual = (weighted @ program.measurement.povm[:-1]).sum(axis=0)
    assert np.linalg.eigvalsh((dual + dual.conj().T) / 2 - weighted).min() > -1e-6
    assert program.circuit.modes == count


@pytest.mark.parametrize(
    "states",
    [
        random_states(5, 2),
        [random_density(3, 2, seed) for seed in range(3)],
        [np.diag([4, 4, 1, 1]) / 10, np.eye(4) / 4],
    ],
)
def test_each_verdict_has_the_highest_confidence(states):
    densities = np.array([np.outer(s, s.conj()) if s.ndim == 1 else s for s in states])
    best = np.linalg.eigvals(np.linalg.solve(densities.sum(axis=0), densities)).real.max(axis=1)
    table = statistics(neumark.compile(states, strategy="max-confidence"), states)[:, :-1]
    named = table.sum(axis=0) > 0
    assert named.sum() > 1
    assert np.allclose(table.diagonal()[named] / table.sum(axis=0)[named], best[named], atol=1e-8)


def test_max_confidence_where_the_solvers_equations_are_nearly_singular():
    """The first state is rare, and the third differs from it by rounding."""
    states = np.array([[1, 0, 1.3e-13], np.array([5, -4, -4]) / 57**0.5, [-1, -1.6e-13, 0], [0.6, -0.8, 0]])
    priors = np.array([4e-11, 0.4566371, 0.2018876, 0.3414753])
    table = statistics(neumark.compile(states, priors, "max-confidence"), states)
    without_it = neumark.discriminate(states[1:], priors[1:])
    assert priors @ table[:, -1] == pytest.approx(without_it.inconclusive, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"strategy": "equal"}, {"min_success": 0.3}])
def test_mixed_states_in_jordan_blocks(options):
    """Two blocks with overlaps 0.6 and 0.28 give the mean of two pure-state optima."""
    turn = random_unitary(4)
    kets = np.array([[[1, 0, 0, 0], [0, 0, 1, 0]], [[0.6, 0.8, 0, 0], [0, 0, 0.28, 0.96]]]) @ turn
    states = np.einsum("ski,skj->sij", kets, kets.conj()) / 2
    program, right, wrong = measured(states, **options)
    assert right == pytest.approx(1 - 0.44, abs=1e-8)
    assert abs(wrong) < 1e-14
    assert program.circuit.modes == 6


def test_pure_states_as_matrices_give_what_their_kets_give():
    kets = random_states(4, 5)
    matrices = np.einsum("si,sj->sij", kets, kets.conj())
    assert np.allclose(neumark.discriminate(matrices).povm, neumark.discriminate(kets).povm, atol=1e-10)
    with pytest.warns(neumark.Notice, match="repaired"):
        assert np.allclose(
            neumark.discriminate(matrices.round(4)).success, neumark.discriminate(kets).success, atol=2e-3
        )


def test_copies_of_mixed_states():
    states = [random_density(2, 2, seed) for seed in range(2)]
    squared = [np.kron(state, state) for state in states]
    best = (2 + abs(np.linalg.eigvalsh(squared[0] - squared[1])).sum()) / 4
    assert rates(statistics(neumark.compile(states, strategy="min-error", copies=2), squared))[0] == pytest.approx(best)


@pytest.mark.parametrize("copies", [2, 4])
def test_ties_add_no_modes(copies):
    states = [0.9 * np.outer(ket, ket.conj()) + 0.05 * np.eye(2) for ket in two_states(0.6)]
    assert neumark.compile(states, strategy="min-error", copies=copies).circuit.modes == 2**copies


def test_a_floor_holds_for_a_mixed_state_without_a_prior():
    success = neumark.discriminate([np.diag([0.5, 0.5, 0]), np.diag([0, 0.5, 0.5])], [1, 0], min_success=0.1).success
    assert success[0] == pytest.approx(0.5)
    assert success[1] >= 0.1 - 1e-12


def test_a_little_real_noise_is_not_taken_for_rounding():
    with pytest.raises(ValueError, match="impossible"):
        neumark.compile([[[0.5, sign * 0.499], [sign * 0.499, 0.5]] for sign in (1, -1)])
    assert neumark.compile_povm([np.diag([0.99, 0.02]), np.diag([0.01, 0.97])]).circuit.modes == 4


def test_equal_supports_are_impossible():
    with pytest.raises(ValueError, match=r"impossible.*max-confidence"):
        neumark.compile([random_density(2, 2, seed) for seed in range(2)])


def test_no_error_at_all_still_names_the_independent_states():
    states = np.array([[1, 0, 0], [0, 1, 0], [0.6, 0.8, 0], [0, 0, 1]])
    with pytest.warns(neumark.Notice, match="never identifies"):
        assert measured(states, max_error=0)[1:] == pytest.approx((0.25, 0), abs=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("povm", "modes"), [(SIC, 4), ([SIC[0] + SIC[1], SIC[2], SIC[3], 0 * SIC[0]], 4), ([np.eye(3)], 3)]
)
def test_a_povm_takes_the_sum_of_its_ranks(povm, modes, layout):
    program = neumark.compile_povm(povm, layout=layout)
    probes = random_states(6, len(povm[0]))
    assert np.allclose(statistics(program, probes)[:, :-1], np.einsum("si,kij,sj->sk", probes.conj(), povm, probes))
    assert program.circuit.modes == modes


@pytest.mark.parametrize("seed", [None, *range(8)])
def test_a_povm_typed_to_four_digits_is_repaired_without_extra_modes(seed):
    turn = np.eye(2) if seed is None else random_unitary(2, seed)
    povm = turn @ SIC @ turn.conj().T
    with pytest.warns(neumark.Notice, match="repaired"):
        program = neumark.compile_povm(povm.round(4), BB84)
    assert program.circuit.modes == 4
    assert np.allclose(program.measurement.povm[:-1], povm, atol=3e-4)


def test_a_small_eigenvalue_that_was_meant_is_kept():
    assert neumark.compile_povm([np.diag([0.9999, 0.0001]), np.diag([0.0001, 0.9999])]).circuit.modes == 4


@pytest.mark.parametrize(
    ("povm", "message"),
    [
        (SIC * 1.2, r"distance of 0\.2"),
        ([np.diag([1.3, 0]), np.diag([-0.3, 1])], r"not positive.*0\.3"),
        (SIC[0], "square"),
    ],
)
def test_a_povm_far_from_valid_is_refused(povm, message):
    with pytest.raises(ValueError, match=message):
        neumark.compile_povm(povm)


def test_a_rounded_unitary_is_projected_and_a_wrong_one_refused():
    unitary = random_unitary(6)
    with pytest.warns(neumark.Notice, match=r"distance of \d\.\d+e-0[45]"):
        assert np.allclose(neumark.decompose(unitary.round(4)).unitary(), unitary, atol=2e-4)
    with pytest.raises(ValueError, match=r"distance .* is 0\.1"):
        neumark.decompose(1.1 * unitary)


def test_the_coherent_example_has_the_overlaps_of_coherent_states():
    ensemble, alphas = neumark.read_states(EXAMPLES / "coherent.toml"), 1j ** np.arange(4)
    assert np.allclose(ensemble.kets.conj() @ ensemble.kets.T, np.exp(np.outer(alphas.conj(), alphas) - 1))


def test_a_given_povm_takes_no_strategy():
    with pytest.raises(ValueError, match="leave out `copies`"):
        compile_file(EXAMPLES / "sic.json", layout="compact", states_in=None, encoding=None, copies=2)
