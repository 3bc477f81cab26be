"""Neumark beside the tools that labs commonly use, in one run on one thread."""

from functools import reduce

import cvxpy as cp
import interferometer
import numpy as np
import piquasso
from phaseshift import clements_interferometer as phaseshift
from piquasso.decompositions import clements as piquasso_clements
from scipy.stats import unitary_group
from threadpoolctl import threadpool_limits
from toqito.state_opt import state_distinguishability

import neumark
from neumark_backends.export.strawberry_files import import_strawberryfields
from report import agree, best, machine, once, publish, random_states, table, times

decompositions = import_strawberryfields().decompositions


def with_toqito(states):
    return state_distinguishability(list(states[:, :, None]), strategy="unambiguous", primal_dual="primal")[0]


def with_scs(states):
    success = cp.Variable(len(states), nonneg=True)
    cp.Problem(cp.Maximize(cp.mean(success)), [states.conj() @ states.T - cp.diag(success) >> 0]).solve("SCS")
    return success.value


def solver_row(count):
    states = random_states(count, 2 * count)
    ours, (our_seconds,) = neumark.discriminate(states).success, best(lambda: neumark.discriminate(states).success)
    toqito, toqito_seconds = once(lambda: with_toqito(states))
    scs, scs_seconds = once(lambda: with_scs(states))
    agree(f"toqito at N = {count}", abs(toqito / ours.mean() - 1), 1e-5)
    agree(f"SCS at N = {count}", abs(scs.mean() / ours.mean() - 1), 1e-3)
    breaches = (max(-np.linalg.eigvalsh(states.conj() @ states.T - np.diag(p))[0], 0) for p in (ours, scs))
    leads = (times(seconds / our_seconds) for seconds in (toqito_seconds, scs_seconds))
    return [count, *leads, *(f"{breach:.0e}" if breach else "0" for breach in breaches)]


def from_strawberryfields(parts):
    before, phases, after = parts
    factors = [*(decompositions.T(*t) for t in before), np.diag(phases), *(decompositions.Ti(*t) for t in after[::-1])]
    return reduce(lambda total, factor: factor @ total, factors)


def mesh_rows():
    unitary, connector = unitary_group.rvs(128, random_state=0), piquasso.NumpyConnector()
    tools = {
        "Strawberry Fields": (decompositions.rectangular, from_strawberryfields),
        "Piquasso": (
            lambda matrix: piquasso_clements.clements(matrix, connector),
            lambda parts: piquasso_clements.inverse_clements(parts, connector, complex),
        ),
        "phaseshift": (phaseshift.clements_decomposition, phaseshift.circuit_reconstruction),
        "interferometer": (interferometer.square_decomposition, lambda mesh: mesh.calculate_transformation()),
    }
    (ours,) = best(lambda: neumark.decompose(unitary), repeat=9)
    for name, (decompose, rebuild) in tools.items():
        decompose(unitary_group.rvs(4, random_state=0))
        parts, seconds = once(lambda decompose=decompose: decompose(unitary))
        agree(f"{name}'s mesh", abs(rebuild(parts) - unitary).max(), 1e-9)
        yield name, f"{seconds:.2g}", times(seconds / ours)


if __name__ == "__main__":
    with threadpool_limits(1):
        solver_row(2)  # warms the peers up
        solvers, meshes = [solver_row(count) for count in (8, 32, 128)], list(mesh_rows())
    header = ["N", "speed-up over toqito", "over CVXPY with SCS", "Neumark infeasible by", "SCS infeasible by"]
    publish(
        "common tools",
        table(header, solvers),
        table(["Clements on 128 modes", "seconds", "Neumark's speed-up"], meshes),
        machine("toqito", "cvxpy", "scs", "strawberryfields", "piquasso", "phaseshift", "interferometer"),
    )
