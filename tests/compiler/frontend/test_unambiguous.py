import math
from dataclasses import replace
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest

import neumark
from neumark.frontend.solver import low_rank, newton_finish, solve
from neumark.frontend.solver.problem import upper_bound
from neumark.frontend.strategies import most_success
from neumark.frontend.strategies.unambiguous import unambiguous
from support import BB84, LAYOUTS, gaussian, normalised, random_states, rates, statistics, symmetric_states, two_states


def textbook_optimum(states, priors, floor=0.0):
    p = cp.Variable(len(states))
    problem = cp.Problem(cp.Maximize(priors @ p), [states.conj() @ states.T - cp.diag(p) >> 0, p >= floor])
    return problem.solve(solver="CLARABEL")


@pytest.mark.parametrize("overlap", [0, 1e-9, 0.1, 0.5, 0.9, 1 - 1e-9])
@pytest.mark.parametrize("prior", [0.5, 0.2, 0.01, 0])
def test_two_states_match_jaeger_and_shimony(overlap, prior):
    a, b = prior, 1 - prior
    best = 1 - 2 * overlap * math.sqrt(a * b) if overlap <= math.sqrt(a / b) else b * (1 - overlap) * (1 + overlap)
    measurement = neumark.discriminate(two_states(overlap), [a, b])
    assert measurement.total_success == pytest.approx(best, rel=1e-6, abs=0)
    assert measurement.bound == pytest.approx(best, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(12))
def test_our_solver_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 8))
    states, priors = random_states(count, count + seed % 3, seed), rng.dirichlet(np.ones(count))
    states = normalised(states.real) if seed % 4 == 0 else states
    ours = neumark.discriminate(states, priors)
    assert ours.total_success == pytest.approx(textbook_optimum(states, priors), abs=2e-7)
    assert np.allclose(ours.success, neumark.discriminate(states, priors, solver="cvxpy").success, atol=1e-8)
    assert np.linalg.eigvalsh(states.conj() @ states.T - np.diag(ours.success)).min() > -1e-13


@pytest.mark.parametrize("dimension", [100, 200])
@pytest.mark.parametrize("guessing", [True, False])
def test_the_single_precision_start_ends_in_double_precision(dimension, guessing, monkeypatch):
    if not guessing:
        monkeypatch.setattr(solve, "low_rank_guesses", lambda *_: ())
    states = random_states(100, dimension)
    measurement = neumark.discriminate(states)
    assert measurement.total_success == pytest.approx(measurement.bound, rel=1e-11)
    assert np.linalg.eigvalsh(states.conj() @ states.T - np.diag(measurement.success)).min() > -1e-12


@pytest.mark.parametrize("seed", range(24))
def test_a_guess_changes_nothing_but_the_speed(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 30))
    states, priors = random_states(count, count * (1 + seed % 3), seed), rng.dirichlet(np.ones(count))
    states = normalised(states.real) if seed % 4 == 0 else states
    guessed = neumark.discriminate(states, priors)
    monkeypatch.setattr(solve, "low_rank_guesses", lambda *_: [(rng.random(count), states[:, :2].copy())])
    misled = neumark.discriminate(states, priors)
    assert np.allclose(guessed.success, misled.success, atol=1e-10, rtol=0)
    assert np.array_equal(guessed.verdicts, misled.verdicts)


@pytest.mark.parametrize("count", [4, 8, 32])
def test_the_guess_is_enough_for_ordinary_states(count, monkeypatch):
    monkeypatch.setattr(solve, "interior_points", None)
    for seed in range(5):
        measurement = neumark.discriminate(random_states(count, 2 * count, seed))
        assert measurement.total_success == pytest.approx(measurement.bound, rel=1e-11)


@pytest.mark.parametrize("form", [np.real, np.asarray])
def test_both_finishes_agree_on_a_few_states(form):
    compared = 0
    for seed in range(8):
        states = normalised(form(random_states(3 + seed, 20, seed)))
        with patch.object(newton_finish, "_step", wraps=newton_finish._step) as general:
            small = neumark.discriminate(states).success
        with patch.object(newton_finish, "_MOST_ENTRIES", 0):
            assert np.allclose(small, neumark.discriminate(states).success, atol=1e-13, rtol=0)
        compared += not general.called
    assert compared > 1  # a rough guess may need the general finish in both runs


@pytest.mark.parametrize("seed", range(6))
def test_the_raw_bound_is_the_optimum_but_for_rounding(seed):
    rng = np.random.default_rng(seed)
    directions, weights = gaussian(rng, 5, 3 + seed), rng.random(3 + seed)
    optimum = solve.solve(directions, weights)
    assert np.linalg.norm(directions * np.sqrt(optimum.x), 2) < 1 + 1e-13
    assert -1e-13 < optimum.bound / (weights @ optimum.x) - 1 < 1e-11


@pytest.mark.parametrize("options", [{}, {"min_success": 0.01}, {"strategy": "max-confidence"}])
def test_a_bound_that_is_too_low_is_an_error(options, monkeypatch):
    monkeypatch.setattr(solve, "upper_bound", lambda *arguments: upper_bound(*arguments) * (1 - 1e-10))
    with pytest.raises(neumark.CheckError, match="proven bound"):
        neumark.discriminate(two_states(0.6), [0.4, 0.6], **options)


def test_a_guess_that_never_settles_stays_finite(monkeypatch):
    monkeypatch.setattr(low_rank, "_MOST_STRETCH", 0.0)
    monkeypatch.setattr(low_rank, "_MOST_ROUNDS", 100)
    monkeypatch.setattr(low_rank, "_SETTLED", 0.0)
    states, priors = random_states(4, 8), np.full(4, 0.25)
    assert neumark.discriminate(states).total_success == pytest.approx(textbook_optimum(states, priors), abs=2e-7)


def test_the_certificate_bounds_the_optimum_whatever_it_is_given():
    states, priors = random_states(4, 4), np.full(4, 0.25)
    reciprocal = np.linalg.inv(states.conj())
    lengths = np.linalg.norm(reciprocal, axis=0)
    bounds = [upper_bound(reciprocal / lengths, priors / lengths**2, 0.05 * gaussian(s, 4, 2)) for s in range(50)]
    assert min(bounds) >= textbook_optimum(states, priors) - 1e-8


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("count", "photons"), [(3, 1e-5), (4, 5e-4), (6, 0.02)])
def test_weak_pulses_keep_their_relative_accuracy(count, photons, layout):
    poisson = [math.exp(-photons) * photons**n / math.factorial(n) for n in range(12)]
    states = np.exp(2j * np.pi * np.outer(range(count), range(12)) / count) * np.sqrt(poisson)
    right, wrong = rates(statistics(neumark.compile(states, layout=layout), states))
    assert right == pytest.approx(count * sum(poisson[count - 1 :: count]), rel=1e-6, abs=0)
    assert right < 1e-9
    assert wrong < 1e-12 * right


@pytest.mark.parametrize("seed", range(10))
def test_nearly_dependent_states_without_symmetry(seed):
    states = normalised(gaussian(seed, 1, 6) + 10.0 ** -(2 + seed % 4) * gaussian(seed + 99, 5, 6))
    program = neumark.compile(states, priors := np.random.default_rng(seed).dirichlet(np.ones(5)))
    right, wrong = rates(statistics(program, states), priors)
    assert right == pytest.approx(program.bound, rel=1e-8, abs=0)
    assert right == pytest.approx(neumark.discriminate(states, priors, solver="cvxpy").bound, rel=1e-6, abs=0)
    assert wrong < 1e-12 * right


def test_equal_gives_the_least_eigenvalue_and_is_optimal_for_symmetric_states():
    states = random_states(5, 6)
    least = np.linalg.eigvalsh(states.conj() @ states.T)[0]
    assert np.allclose(neumark.discriminate(states, strategy="equal").success, least, rtol=1e-10)
    assert np.allclose(neumark.discriminate(symmetric_states([4, 3, 2, 1])).success, 0.4, rtol=1e-12)


def test_a_floor_is_kept_at_the_least_cost():
    states, priors = random_states(5, 5, seed=3), np.full(5, 0.2)
    floor = np.linalg.eigvalsh(states.conj() @ states.T)[0] / 2
    measurement = neumark.discriminate(states, min_success=floor)
    assert measurement.success.min() == pytest.approx(floor, rel=1e-9)
    assert measurement.total_success == pytest.approx(textbook_optimum(states, priors, floor), abs=1e-7)


def test_an_impossible_floor_becomes_the_highest_possible():
    with pytest.warns(neumark.Notice, match=r"highest possible floor instead, 0\.4"):
        measurement = neumark.discriminate([[1, 0, 0], [0.6, 0.8, 0], [0, 0, 1]], min_success=0.9)
    assert np.allclose(measurement.success, [0.4, 0.4, 1], atol=1e-8)


def test_a_state_that_drops_out_is_named_with_the_remedy():
    with pytest.warns(neumark.Notice, match="never identifies state 'rare'.*min_success=P"):
        measurement = neumark.discriminate(two_states(0.6), [0.95, 0.05], labels=["common", "rare"])
    assert measurement.success[1] == 0


def test_unnormalised_states_are_normalised_with_a_notice():
    with pytest.warns(neumark.Notice, match="normalised"):
        assert np.allclose(neumark.discriminate([[1e200, 0], [3e-200, 4e-200]]).success, 0.4)


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        (BB84, {"labels": ["d+", "d-", "c+", "c-"]}, r"'d\+', 'd-', 'c\+' and 'c-'.*copies=3"),
        (BB84, {"copies": 2}, "copies=3"),
        ([[1, 0, 0], [0, 0, 1], [0, 1, 0], [0.6, 0.8, 0]], {"strategy": "equal"}, "'0', '2' and '3' each lie"),
        ([[1, 0], [1j, 0]], {}, "same state"),
        ([[1, 0], [0, 0]], {}, "'1' is a zero vector"),
        ([[1, 0], [np.nan, 1]], {}, "state 1 holds NaN"),
        ([[1, 0], [1]], {}, "state 1 has 1 entries"),
        ([[1, 0], ["x", 1]], {}, "state 1 .* not a number"),
        ([], {}, "list of kets"),
        (None, {}, "state"),
        (np.eye(2), {"priors": [0.5, 0.6]}, "sum to 1.1"),
        (np.eye(2), {"priors": [1.5, -0.5]}, "negative"),
        (np.eye(2), {"priors": [1]}, "1 priors for 2"),
        (np.eye(2), {"labels": ["a", "a"]}, "more than once"),
        (np.eye(2), {"copies": 0}, "at least 1"),
        (np.eye(2), {"copies": 10**9}, "limit"),
        (np.eye(5), {"copies": 12}, "limit"),
        (np.broadcast_to(1.0, (10**5, 10**5)), {}, "limit"),
        (np.eye(2), {"strategy": "best"}, "choose from"),
        (np.eye(2), {"layout": "round"}, "choose from"),
        (np.eye(2), {"max_error": 2}, "between 0 and 1"),
        (np.eye(2), {"max_error": 0.1, "inconclusive": 0.1}, "exclude"),
        (np.eye(2), {"strategy": "equal", "max_error": 0.1}, "does not go with"),
    ],
)
def test_bad_input_names_its_cause(states, options, message):
    with pytest.raises(ValueError, match=message):
        neumark.compile(states, **options)


def test_kets_may_be_lists_columns_or_qutip_objects():
    import qutip

    states = two_states(0.6)
    expected = neumark.discriminate(states).povm
    kets = [qutip.Qobj(ket) for ket in states]
    for form in (states.tolist(), states[:, :, None], kets, [k.dag() for k in kets], [k.proj() for k in kets]):
        assert np.allclose(neumark.discriminate(form).povm, expected)


def test_a_measurement_with_the_right_success_and_wrong_verdicts_is_an_error(monkeypatch):
    def leaky(task, *arguments):
        answer = unambiguous(task, *arguments)
        return replace(answer, rows=answer.rows + 1e-5 * answer.rows[::-1])

    monkeypatch.setattr(most_success, "unambiguous", leaky)
    with pytest.raises(neumark.CheckError, match=r"is wrong with a probability of (4|3.99)"):
        neumark.discriminate(two_states(0.6))
