"""Seeded cases from families that trouble solvers, and a judge that knows only the circuit and the given states."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

import neumark
from support import LAYOUTS, gaussian, normalised, random_density, random_unitary, statistics, symmetric_states


def _tiny(rng, least=-9, most=-1):
    return float(10 ** rng.uniform(least, most))


def _generic(rng, count, dimension):
    return normalised(gaussian(rng, count, dimension))


def _partly_dependent(rng, count, dimension):
    kets = _generic(rng, count, max(count, dimension))
    return normalised(np.vstack([kets, gaussian(rng, 1, 2) @ kets[:2]]))


def _repeated(rng, count, dimension):
    kets = _generic(rng, count, dimension)
    return np.vstack([kets, 1j * kets[:1]])


def _tiny_entries(rng, count, dimension):
    pattern = rng.choice([0, 0, 0.6, -0.8, 1], size=(count, dimension))
    pattern[~pattern.any(axis=1), 0] = 1
    return normalised(pattern + _tiny(rng, -13, -11) * rng.choice([0, 1, -1], size=pattern.shape))


def _mixed(rng, count, dimension):
    return [random_density(dimension + 1, rng.integers(1, 3), rng) for _ in range(count)]


def _noisy(rng, count, dimension):
    noise = _tiny(rng, -8)
    return [
        (1 - noise) * random_density(dimension, 1, rng) + noise * np.eye(dimension) / dimension for _ in range(count)
    ]


def _commuting(rng, count, dimension):
    weights, turn = rng.integers(0, 3, size=(count, dimension + 1)), random_unitary(dimension + 1, rng)
    weights[~weights.any(axis=1), 0] = 1
    return [turn * (row / row.sum()) @ turn.conj().T for row in weights]


FAMILIES = {
    "generic": _generic,
    "real": lambda rng, n, d: normalised(rng.normal(size=(n, d))),
    "dependent": lambda rng, n, d: _generic(rng, n + 2, min(n, d)) @ random_unitary(d, rng)[: min(n, d)],
    "partly dependent": _partly_dependent,
    "repeated": _repeated,
    "nearly dependent": lambda rng, n, d: normalised(gaussian(rng, 1, d) + _tiny(rng, -6) * gaussian(rng, n, d)),
    "nearly orthogonal": lambda rng, n, d: normalised(np.eye(n) + _tiny(rng, -13, -3) * gaussian(rng, n, n)),
    "tiny entries": _tiny_entries,
    "symmetric": lambda rng, n, d: symmetric_states(1 + _tiny(rng, -6, 0) * rng.random(n) + rng.integers(0, 4, n)),
    "rounded kets": lambda rng, n, d: normalised(symmetric_states(rng.integers(1, 5, n)).round(rng.integers(3, 7))),
    "rounded matrices": lambda rng, n, d: [random_density(d, 1, rng).round(3) for _ in range(n)],
    "mixed": _mixed,
    "noisy": _noisy,
    "commuting": _commuting,
}
STRATEGIES = {
    "optimal": lambda rng: {},
    "equal": lambda rng: {"strategy": "equal"},
    "min-success": lambda rng: {"min_success": _tiny(rng, -9, 0) if rng.random() < 0.5 else rng.random() / 4},
    "min-error": lambda rng: {"strategy": "min-error"},
    "max-error": lambda rng: {"max_error": _tiny(rng, -9, 0)},
    "inconclusive": lambda rng: {"inconclusive": rng.choice([_tiny(rng), rng.random(), 1 - _tiny(rng)])},
    "max-confidence": lambda rng: {"strategy": "max-confidence"},
    "square-root": lambda rng: {"strategy": "square-root"},
    "exclude": lambda rng: {"strategy": "exclude"},
    "exclude with a limit": lambda rng: {"strategy": "exclude", "max_error": rng.choice([0, _tiny(rng)])},
    "modes": lambda rng: {"modes": rng.integers(0, 2)},  # beyond the dimension
}


@dataclass
class Case:
    family: str
    strategy: str
    states: np.ndarray
    priors: np.ndarray
    options: dict


def case(seed):
    """Successive seeds go through every family and strategy, with a layout, priors and at times groups by chance."""
    rng = np.random.default_rng(seed)
    family, strategy = list(FAMILIES)[seed % len(FAMILIES)], list(STRATEGIES)[seed % len(STRATEGIES)]
    states = np.array(FAMILIES[family](rng, *rng.integers(2, 5, size=2)))
    count, dimension = states.shape[:2]
    priors = [np.ones(count), rng.random(count), rng.random(count)][kind := rng.integers(3)]
    if kind == 2:
        priors[rng.integers(count)] = rng.choice([0, _tiny(rng, -12, -3), _tiny(rng, -12, -3)])
    options = STRATEGIES[strategy](rng) | {"layout": str(rng.choice(LAYOUTS))}
    if "modes" in options:
        options["modes"] += dimension
    if count > 2 and rng.random() < 0.2:
        options["groups"] = [0, 1, *rng.integers(0, min(count - 1, 3), count - 2).tolist()]
    return Case(family, strategy, states, priors / priors.sum(), options)


def judge(case):
    """Raises unless the circuit keeps its strategy's promise, or the case is rightly refused. True if it compiled."""
    options, priors, states = case.options, case.priors, case.states
    groups = np.array(options.get("groups", range(len(states))))
    right_verdicts = (groups[:, None] == np.unique(groups)) ^ (options.get("strategy") == "exclude")
    never_wrong = case.strategy in ("optimal", "equal", "min-success", "modes") or options.get("max_error") == 0
    factors = _factors(case)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("error")
        warnings.simplefilter("always", neumark.Notice)
        try:
            program = neumark.compile(states, priors, **options)
        except neumark.InputError:
            possible = _can_be_right(factors, right_verdicts)
            hopeless = not possible[priors > 0].any()
            assert never_wrong and (
                hopeless or (case.strategy == "equal" and (not possible.all() or "groups" in options))
            )
            return False
    table = statistics(program, states) if states.ndim == 2 else _mixed_statistics(program, factors)
    success, wrong = (table[:, :-1] * right_verdicts).sum(axis=1), (table[:, :-1] * ~right_verdicts).sum(axis=1)
    total, error, unanswered = priors @ success, priors @ wrong, priors @ table[:, -1]

    if never_wrong:
        assert error <= 1e-10 * total + 1e-19
    elif "max_error" in options:
        assert error <= options["max_error"] * (1 + 1e-6)
    elif case.strategy != "max-confidence":
        rate = options.get("inconclusive", 0)
        assert abs(unanswered - rate) <= 1e-6 * min(rate, 1 - rate) + 1e-11
    if case.strategy == "equal":
        assert np.ptp(success) <= 1e-6 * total
    if case.strategy == "min-success" and not any("impossible" in str(notice.message) for notice in notices):
        assert success[_can_be_right(factors, right_verdicts)].min(initial=1) >= options["min_success"] * (1 - 1e-6)
    if program.bound is not None:
        reached = priors @ table[:, :-1].sum(axis=1) if case.strategy == "max-confidence" else total
        assert 0 < reached <= program.bound * (1 + 1e-6)
        assert case.strategy == "modes" or reached >= program.bound * (1 - 1e-6)
    assert program.circuit.modes <= _most_modes(case, factors, right_verdicts.shape[1])
    return True


def _factors(case):
    """Each state's kets as columns. The rounded matrices were pure."""
    if case.states.ndim == 2:
        return case.states[:, :, None]
    if case.family == "rounded matrices":
        return np.linalg.eigh(case.states)[1][:, :, -1:]
    return [vectors[:, w > 1e-13] * np.sqrt(w[w > 1e-13]) for w, vectors in map(np.linalg.eigh, case.states)]


def _mixed_statistics(program, factors):
    return np.array([statistics(program, factor.T).sum(axis=0) for factor in factors])


def _can_be_right(factors, right_verdicts):
    """The states that lie clearly outside the span of those for which one of their verdicts is wrong."""
    possible = np.zeros(len(factors), dtype=bool)
    for right in right_verdicts.T:
        others = orth(np.hstack([factors[state] for state in np.flatnonzero(~right)]), rcond=1e-14)
        for state in np.flatnonzero(right):
            beside = factors[state] - others @ others.conj().T @ factors[state]
            possible[state] |= np.linalg.norm(beside) > 1e-7
    return possible


def _most_modes(case, factors, verdicts):
    """No element needs a higher rank than its states have, and two verdicts that always answer need no added mode."""
    dimension, ranks = case.states.shape[1], sum(factor.shape[1] for factor in factors)
    if case.strategy == "modes":
        return case.options["modes"]
    if case.strategy in ("min-error", "exclude") and verdicts == 2:
        return dimension
    if case.strategy.startswith("exclude"):
        return int(dimension * np.sqrt(verdicts + 1)) + verdicts  # an extreme POVM has Σ rank² ≤ dimension²
    return max(dimension, ranks) if case.strategy in ("min-error", "square-root") else ranks + dimension
