"""Tables on simulated chips: re-tuning by size, weak heaters and few detectors, and the optimisers beside their peers.

Name the sections to run: retuning, equal-overlaps, weak-heaters, optimisers or unitaries. Without a name, all run.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.stats import unitary_group
from threadpoolctl import threadpool_limits

import neumark
from neumark_backends import Spreads, blank_chip, make_table, prepare_tables
from neumark_backends.chip.prediction.random_chips import random_chip
from neumark_backends.chip.tuning.goals import goals
from neumark_backends.chip.tuning.make_table import run_at
from neumark_backends.chip.tuning.optimisers import levenberg_marquardt, maximise
from neumark_backends.chip.tuning.placement import placements
from neumark_backends.chip.tuning.working_point import start_with_source
from report import machine, once, publish, random_states, table


class Case(NamedTuple):
    mesh: str
    count: int
    dimension: int
    ports: int
    chips: int
    distinct: bool = False


CASES = [
    Case("clements", 3, 3, 6, 100),
    Case("clements", 6, 6, 12, 100),
    Case("clements", 16, 16, 32, 20),
    Case("clements", 32, 32, 64, 2),
    Case("clements", 32, 32, 64, 2, distinct=True),
    Case("clements", 3, 6, 6, 100),
    Case("clements", 6, 12, 12, 100),
    Case("clements", 16, 32, 32, 20),
    Case("clements", 32, 64, 64, 2),
    Case("reck", 6, 6, 12, 100),
    Case("compact", 6, 6, 12, 100),
]


def states_of(case, seed):
    """Of N random states in N dimensions, the optimum names only a few. Of the distinct ones, it names nearly all."""
    states = random_states(case.count, case.dimension, seed) + 2 * case.distinct * np.eye(case.count, case.dimension)
    return states / np.linalg.norm(states, axis=1, keepdims=True)


def one_chip(case, seed):
    program = neumark.compile(states_of(case, seed))
    chip = random_chip(blank_chip(case.ports, case.mesh), Spreads(), np.random.default_rng([seed, 1]))
    local = start_with_source(chip, next(placements(program, chip, None, None)))
    tuned, seconds = once(lambda: make_table(program, chip))
    results = tuned.untuned, run_at(program, local, local.phases).predict(), tuned.predicted
    reference = program.measurement.total_success * chip.optics.full_depth_transmission
    return [*(r.wrong_share for r in results), *(r.success / reference for r in results), seconds]


def row(case):
    warnings.simplefilter("ignore", neumark.Notice)
    with threadpool_limits(1):
        found = np.array([one_chip(case, seed) for seed in range(case.chips)]).T
    wrong = [f"{np.median(shares):.0e} ({shares.max():.0e})" for shares in found[:3]]
    success = [f"{np.median(shares):.2f} ({shares.min():.2f})" for shares in found[3:6]]
    met = np.count_nonzero((found[2] < 1e-6) & (found[5] >= 0.97))
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return [
        f"{case.mesh}, {case.count} / {case.dimension} / {case.ports}" + ", distinct" * case.distinct,
        *wrong,
        *success,
        f"{met} of {case.chips}",
        f"{np.median(found[6]):.1f} ({found[6].max():.1f})",
        f"{peak_bytes / 1e6:.0f}",
    ]


def rows(cases):
    """One at a time, and each in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(row, cases))


def by_size():
    kinds = [f"{what}: {how}" for what in ("wrong", "success") for how in ("ideal phases", "local", "re-tuned")]
    return table(["mesh, N / d / ports", *kinds, "aims met", "seconds", "peak MB"], rows(CASES))


def cpu_seconds(work):
    start = time.process_time()
    return work(), time.process_time() - start


def drawn(count, ports, seed):
    case = Case("clements", count, count, ports, 1, distinct=True)
    chip = random_chip(blank_chip(ports), Spreads(), np.random.default_rng([seed, 1]))
    return neumark.compile(states_of(case, seed)), chip


def weak_heaters(chips=20):
    def cell(half_turns, detectors, prepare):
        found = []
        for seed in range(chips):
            program, chip = drawn(3, 8, seed)
            most = [h.drive_for_power(half_turns * np.pi / h.rad_per_mw) for h in chip.heaters]
            heaters = tuple(replace(h, max_drive=limit) for h, limit in zip(chip.heaters, most, strict=True))
            chip = replace(chip, heaters=heaters, detectors=detectors)
            tables = prepare_tables(program, chip, port=0) if prepare else [make_table(program, chip)]
            fidelity = min(one.prepared.fidelity for one in tables) if prepare else 1
            reference = program.measurement.total_success * chip.optics.full_depth_transmission
            found.append((tables[0].predicted.wrong_share, tables[0].predicted.success / reference, 1 - fidelity))
        wrong, success, infidelity = np.transpose(found)
        met = np.count_nonzero((wrong < 1e-6) & (success >= 0.97) & (infidelity < 1e-6))
        return [f"{met} of {chips}", f"{np.median(success):.2f} ({success.min():.2f})"]

    cases = [(2.7, None), (1.9, None), (1.6, None), (1.9, (0, 2, 4, 6))]
    lines = [[f"{case[0]}π", case[1] or "all", *cell(*case, False), *cell(*case, True)] for case in cases]
    return table(["heaters reach", "detectors", "aims met", "success", "prepared: aims met", "success"], lines)


def optimisers():
    def compare(count, seed):
        """The seconds and the violation of each way to meet the constraints, then the seconds and the success."""
        program, chip = drawn(count, 2 * count, seed)
        point = start_with_source(chip, next(placements(program, chip, None, None)))
        evaluate = point.evaluator(next(goals(point.placement.measurement, chip.ports)))
        at = lru_cache(1)(lambda x: evaluate(np.frombuffer(x)))

        def residuals(x):
            return at(x.tobytes()).residuals.values

        def jacobian(x):
            iterate = at(x.tobytes())
            return iterate.residuals.change(iterate.jacobian.factors.written_out(slice(None))).T

        def loss(x):
            iterate = at(x.tobytes())
            return -iterate.objective.value, -iterate.jacobian.factors.gradient(iterate.objective.gradient)

        met, ours = cpu_seconds(lambda: levenberg_marquardt(evaluate, evaluate(point.x)))
        fit, theirs = cpu_seconds(lambda: optimize.least_squares(residuals, point.x, jacobian, max_nfev=400))
        best, our_ascent = cpu_seconds(lambda: maximise(evaluate, met))
        constraints = {"type": "eq", "fun": residuals, "jac": jacobian}
        slsqp, their_ascent = cpu_seconds(
            lambda: optimize.minimize(
                loss, met.x, jac=True, method="SLSQP", constraints=constraints, tol=1e-5, options={"maxiter": 600}
            )
        )
        ratio = np.exp(-slsqp.fun - best.objective.value)
        return (
            ours,
            theirs,
            np.exp(evaluate(fit.x).objective.value - met.objective.value),
            our_ascent,
            their_ascent,
            ratio,
        )

    medians = {count: np.median([compare(count, seed) for seed in range(3)], axis=0) for count in (3, 6, 12)}
    lines = [[f"{count} / {2 * count}", *(f"{value:.3f}" for value in found)] for count, found in medians.items()]
    header = ["our nulling, s", "`least_squares`, s", "its success", "our ascent, s", "SLSQP, s", "its success"]
    return table(["states / ports", *header], lines)


def unitaries(chips=40):
    import perceval
    from perceval.utils.algorithms.circuit_optimizer import CircuitOptimizer

    def ours(unitary, chip):
        made = make_table(neumark.compile_unitary(unitary), chip, inputs=range(12))
        phases = chip.phases(chip.powers([setting.drive for setting in made.settings]))
        found = np.exp(1j * np.array(made.output_phases_rad))[:, None] * chip.optics.propagate(phases, np.eye(12))
        return 1 - abs(np.vdot(unitary, found) / 12) ** 2

    def theirs(unitary, chip):
        template = perceval.Circuit(12)
        for mzi in chip.mzis:
            for role, error in zip(("phi", "theta"), mzi.coupler_errors, strict=True):
                template.add(mzi.modes[0], perceval.PS(perceval.P(mzi.name + role)))
                template.add(mzi.modes[0], perceval.BS(np.pi / 2 + 2 * error))
        for port in range(12):
            template.add(port, perceval.PS(perceval.P(f"output{port}")))
        try:
            return 1 - CircuitOptimizer().optimize(perceval.Matrix(unitary), template)[1]
        except RuntimeError:  # no trial converged
            return np.nan

    jobs = [
        (
            unitary_group.rvs(12, random_state=seed),
            random_chip(blank_chip(12), Spreads(0.02, 0, 0, 0), np.random.default_rng(seed)),
        )
        for seed in range(chips)
    ]
    lines = []
    for name, solve in (("Neumark", ours), ("Perceval's `CircuitOptimizer`", theirs)):
        solve(*jobs[0])
        infidelity, seconds = np.transpose([cpu_seconds(partial(solve, *job)) for job in jobs])
        solved = ~np.isnan(infidelity)
        spent = f"{np.median(seconds[solved]):.2f} ({seconds[solved].max():.2f})"
        left = f"{np.nanmedian(abs(infidelity)):.0e} ({np.nanmax(infidelity):.0e})"
        lines.append([name, f"{solved.sum()} of {chips}", np.count_nonzero(infidelity < 1e-6), left, spent])
    return table(["", "gave a setting", "under 1e-6", "infidelity", "seconds"], lines)


def equal_overlaps(count=32, overlap=0.3):
    program = neumark.compile(np.linalg.cholesky((1 - overlap) * np.eye(count) + overlap))
    chip = random_chip(blank_chip(2 * count), Spreads(0.02, 0.05, 0, 0), np.random.default_rng(0))
    made, seconds = cpu_seconds(lambda: make_table(program, chip))
    success = made.predicted.success / program.measurement.total_success / chip.optics.full_depth_transmission
    line = [f"{made.untuned.wrong_share:.0e}", f"{made.predicted.wrong_share:.0e}", f"{success:.2f}", f"{seconds:.0f}"]
    return table(["wrong: ideal phases", "wrong: re-tuned", "success", "seconds"], [line])


SECTIONS = {
    "retuning": by_size,
    "equal-overlaps": equal_overlaps,
    "weak-heaters": weak_heaters,
    "optimisers": optimisers,
    "unitaries": unitaries,
}

if __name__ == "__main__":
    with threadpool_limits(1):
        for section in sys.argv[1:] or SECTIONS:
            publish(section, SECTIONS[section](), machine())
