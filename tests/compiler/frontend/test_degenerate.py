"""Inputs at the edge. benchmarks/reliability.py runs 10,000 such cases."""

import json

import numpy as np
import pytest
import scipy
from scipy.linalg import LinAlgError

import neumark
from degenerate import FAMILIES, STRATEGIES, case, judge
from neumark.frontend.solver.povm.problem import PovmProblem
from neumark.numerics.linear_algebra import real_form
from support import (
    LAYOUTS,
    TRINE,
    gaussian,
    normalised,
    random_density,
    random_states,
    random_unitary,
    rates,
    run,
    statistics,
    two_states,
)

PARTLY_DEPENDENT = np.array([[1, 0, 0], [0, 1, 0], [0.5**0.5, 0.5**0.5, 0], [0, 0.6, 0.8]])


@pytest.mark.parametrize("seed", range(len(FAMILIES) * len(STRATEGIES)))
def test_every_family_with_every_strategy(seed):
    judge(case(seed))


def test_an_optimum_with_no_detector_is_a_clear_refusal():
    assert not judge(case(105_007))  # these groups can have no common success but 0


@pytest.mark.parametrize(
    "states", [random_states(4, 4), random_states(5, 3), [random_density(4, 2, s) for s in range(3)]]
)
@pytest.mark.parametrize(
    "options", [{"strategy": "min-error"}, {"max_error": 0.02}, {"inconclusive": 0.3}, {"strategy": "exclude"}]
)
def test_our_solvers_agree_with_cvxpy(states, options):
    priors = np.random.default_rng(1).dirichlet(np.ones(len(states)))
    ours, theirs = (neumark.discriminate(states, priors, solver=name, **options) for name in ("native", "cvxpy"))
    assert ours.total_success == pytest.approx(theirs.total_success, abs=1e-7)
    assert ours.bound == pytest.approx(ours.total_success, rel=1e-9)


def test_the_certificate_bounds_the_optimum_whatever_it_is_given():
    rewards = np.array([*(np.outer(ket, ket.conj()) / 3 for ket in TRINE), np.zeros((2, 2))])
    costs = np.array([[0 * np.eye(2)] * 3 + [np.eye(2) / 2]])
    problem = PovmProblem(np.array([np.eye(2)] * 4), rewards, costs, np.ones((4, 2)), np.array([0.4]), np.array([True]))
    for seed in range(100):
        noise = 0.03 * gaussian(seed, 2, 2)
        dual = real_form(noise + noise.conj().T + np.eye(2) / 3)
        assert problem.upper_bound(np.append(dual, 10 * noise[0, 0].real - 2 / 3)) >= 0.4


@pytest.mark.parametrize("small", [1e-7, 1e-9])
def test_tiny_rates_and_margins_keep_their_digits(small):
    program = neumark.compile(two_states(0.6), inconclusive=small)
    best = (1 - small + np.sqrt((1 - small) ** 2 - (0.6 - small) ** 2)) / 2
    assert rates(statistics(program, two_states(0.6)))[0] == pytest.approx(best, abs=1e-11)
    assert program.circuit.modes == 3
    trine = neumark.compile(TRINE, max_error=small)
    assert rates(statistics(trine, TRINE)) == pytest.approx((2 * small, small), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "states",
    [random_states(30, 4), normalised(gaussian(0, 1, 20) + 1e-6 * gaussian(1, 20, 20)), random_states(120, 120)],
)
def test_the_least_error_of_many_kets_meets_holevos_conditions(states):
    priors = np.random.default_rng(0).dirichlet(np.ones(len(states)))
    measurement = neumark.discriminate(states, priors, "min-error")
    named = states[measurement.verdicts]
    amplitudes = priors[measurement.verdicts] * (measurement.rows * named).sum(axis=1).conj()
    dual = (named.T * amplitudes) @ measurement.rows
    for prior, ket in list(zip(priors, states, strict=True))[:30]:
        assert np.linalg.eigvalsh((dual + dual.conj().T) / 2 - prior * np.outer(ket, ket.conj()))[0] > -1e-6
    assert measurement.inconclusive < 1e-12
    assert len(measurement.rows) <= states.shape[1] ** 2


def test_few_modes_for_groups_whose_directions_nearly_tie():
    states = normalised(np.eye(4) + 2e-4 * gaussian(0, 4, 4))
    program = neumark.compile(states, groups=[0, 1, 0, 1], modes=5)
    assert program.circuit.modes <= 5
    assert program.measurement.total_success == pytest.approx(3 / 4, abs=0.01)  # three of the four directions


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_partly_dependent_set_names_the_states_that_it_can(layout):
    with pytest.warns(neumark.Notice, match="never identifies state '0', '1' and '2', which the other states span"):
        program = neumark.compile(PARTLY_DEPENDENT, layout=layout)
    assert np.allclose(statistics(program, PARTLY_DEPENDENT)[:, :-1], np.diag([0, 0, 0, 0.64]), atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_entries_near_the_rounding_level(layout):
    states = np.array([[0.6, 0.8, 8.8e-13], [0.6, -0.8, -8.8e-13]])
    assert rates(statistics(neumark.compile(states, layout=layout), states))[0] == pytest.approx(0.72)


def test_cvxpy_on_nearly_orthogonal_states():
    assert neumark.discriminate([[1, 0], [1e-9j, 1]], solver="cvxpy").total_success == pytest.approx(1 - 1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_three_decimals_add_no_rank(seed):
    size = 2 + seed % 3
    kets = normalised(random_states(2, size, seed).real) if seed % 2 else random_states(2, size, seed)
    with pytest.warns(neumark.Notice, match="repaired"):
        typed = neumark.discriminate([np.outer(ket, ket.conj()).round(3) for ket in kets])
    assert typed.ensemble.is_pure
    assert typed.total_success == pytest.approx(1 - abs(np.vdot(*kets)), abs=3e-3)
    povm = [np.outer(row, row.conj()).round(3) for row in random_unitary(size + 1, seed)[:, :size]]
    with pytest.warns(neumark.Notice, match="repaired"):
        assert neumark.compile_povm(povm).circuit.modes == size + 1


def test_a_list_may_mix_kets_and_density_matrices():
    import qutip

    ket, matrix = np.array([0.6, 0.8j]), random_density(2, 2, 0)
    best = (2 + abs(np.linalg.eigvalsh(np.outer(ket, ket.conj()) - matrix)).sum()) / 4
    for states in ([ket.tolist(), matrix], (matrix, ket[:, None]), [qutip.Qobj(ket), qutip.Qobj(matrix)]):
        assert neumark.discriminate(states, strategy="min-error").total_success == pytest.approx(best)
    assert neumark.Ensemble.from_states([[0.707, 0.707], [[0.992, 0.087], [0.087, 0.008]]]).is_pure
    with pytest.raises(ValueError, match="state 1 has 2×2 entries"):
        neumark.discriminate([[1, 0, 0], matrix])


def test_an_svd_that_fails_is_tried_again_and_never_gives_a_traceback(monkeypatch, tmp_path):
    svd, working = scipy.linalg.svd, ["gesvd"]

    def fragile(matrix, lapack_driver="gesdd", **options):
        if lapack_driver not in working:
            raise LinAlgError("SVD did not converge")
        return svd(matrix, lapack_driver=lapack_driver, **options)

    monkeypatch.setattr(scipy.linalg, "svd", fragile)
    assert neumark.discriminate(TRINE, max_error=0.1).total_success == pytest.approx(0.2)
    working.clear()
    (tmp_path / "states.json").write_text(json.dumps({"states": PARTLY_DEPENDENT.tolist()}))
    assert "factorisation failed" in run("compile", "states.json", status=1).stderr


@pytest.mark.parametrize("options", [{"max_error": 0.1}, {"strategy": "exclude"}, {"groups": [0, 1] * 60}])
def test_too_large_a_search_is_refused_at_once(options):
    with pytest.raises(ValueError, match="is 120, above the limit"):
        neumark.discriminate(random_states(120, 120), **options)
