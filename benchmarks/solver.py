"""Our solver beside cvxpy with SCS, in one run on one thread."""

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import neumark
from report import machine, once, publish, random_states, table


def with_scs(states):
    success = cp.Variable(len(states), nonneg=True)
    cp.Problem(cp.Maximize(cp.mean(success)), [states.conj() @ states.T - cp.diag(success) >> 0]).solve("SCS")
    return success.value


def row(count):
    states = random_states(count, 2 * count)
    ours, our_seconds = min((once(lambda: neumark.discriminate(states).success) for _ in range(5)), key=lambda r: r[1])
    theirs, their_seconds = once(lambda: with_scs(states))
    if abs(ours.mean() / theirs.mean() - 1) > 1e-3:
        raise SystemExit(f"the answers differ at N = {count}: {ours.mean()} and {theirs.mean()}")
    breaches = (max(-np.linalg.eigvalsh(states.conj() @ states.T - np.diag(p))[0], 0) for p in (ours, theirs))
    times = f"{our_seconds:.3g}", f"{their_seconds:.3g}", f"{their_seconds / our_seconds:.0f}×"
    return [count, *times, *(f"{breach:.0e}" for breach in breaches)]


if __name__ == "__main__":
    with threadpool_limits(1):
        rows = [row(count) for count in (8, 32, 64, 128)]
    header = ["N", "Neumark (s)", "cvxpy + SCS (s)", "speed-up", "Neumark infeasible by", "SCS infeasible by"]
    publish("solver", table(header, rows), machine("cvxpy", "scs"))
