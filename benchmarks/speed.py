"""Neumark beside the tools that it replaces. `make bench` runs this in an environment that has them."""

import subprocess
import sys
import tempfile
import timeit
from functools import reduce
from pathlib import Path

import interferometer
import numpy as np
import piquasso
from phaseshift import clements_interferometer as phaseshift
from piquasso.decompositions import clements as piquasso_clements
from scipy.stats import unitary_group
from threadpoolctl import threadpool_limits
from toqito.state_opt import state_distinguishability

import neumark
from neumark_backends.pictures.picture import BLUE, FAINT, ORANGE, Picture
from neumark_backends.strawberry.importing import import_strawberryfields
from report import ROOT, machine, once, publish, random_states, table

decompositions = import_strawberryfields().decompositions
THREADS = (1, 2)
LARGE_JOB = """
import sys, time, neumark, report
states, times = report.random_states(int(sys.argv[1]), 2 * int(sys.argv[1])), []
# Unlike getrusage, this does not inherit the parent's peak.
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6
neumark.compile([[1]]); memory = peak()
times.append(time.perf_counter())
program = neumark.compile(states); times.append(time.perf_counter())
neumark.save_program(program, sys.argv[2]); times.append(time.perf_counter())
assert neumark.load_program(sys.argv[2]).circuit == program.circuit; times.append(time.perf_counter())
print(*(b - a for a, b in zip(times, times[1:])), peak(), memory)
"""


def best(work, repeat=5):
    return min(timeit.repeat(work, number=1, repeat=repeat))


def agree(what, difference, tolerance):
    if not difference < tolerance:
        raise SystemExit(f"{what} disagrees by {difference:.1e}")


def eigh_seconds(states):
    gram = states.conj() @ states.T
    return best(lambda: np.linalg.eigh(gram), 7)


def toqito_seconds(states):
    (value, _), seconds = once(
        lambda: state_distinguishability(list(states[:, :, None]), strategy="unambiguous", primal_dual="primal")
    )
    agree(f"toqito at N = {len(states)}", abs(value / neumark.discriminate(states).total_success - 1), 1e-5)
    return seconds


def solving(count):
    """Seconds for one eigh, for Neumark on five ensembles, and for toqito."""
    ensembles = [random_states(count, 2 * count, seed) for seed in range(5)]
    ours = [best(lambda states=states: neumark.discriminate(states).success, 3) for states in ensembles]
    return (
        eigh_seconds(ensembles[0]),
        np.median(ours),
        max(ours),
        toqito_seconds(ensembles[0]) if count <= 256 else None,
    )


def from_strawberryfields(parts):
    before, phases, after = parts
    factors = [*(decompositions.T(*t) for t in before), np.diag(phases), *(decompositions.Ti(*t) for t in after[::-1])]
    return reduce(lambda total, factor: factor @ total, factors)


def clements_seconds():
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
    agree("Neumark's mesh", abs(neumark.decompose(unitary).unitary() - unitary).max(), 1e-11)
    seconds = {"Neumark": best(lambda: neumark.decompose(unitary), 9)}
    for name, (decompose, rebuild) in tools.items():
        decompose(unitary_group.rvs(4, random_state=0))
        parts, seconds[name] = once(lambda decompose=decompose: decompose(unitary))
        agree(f"{name}'s mesh", abs(rebuild(parts) - unitary).max(), 1e-9)
    return seconds


def compiling(toqito):
    """The chain is toqito, then Strawberry Fields on U. Building U is not counted against it."""
    states = random_states(128, 256)
    unitary = neumark.paper.unitary(neumark.discriminate(states))
    chain = toqito + once(lambda: decompositions.rectangular(unitary))[1]
    return eigh_seconds(states), best(lambda: neumark.compile(states), 9), chain


def large_jobs(folder):
    for count in (100, 300, 1000, 1024):
        command = ["env", "OPENBLAS_NUM_THREADS=1", sys.executable, "-c", LARGE_JOB, str(count), f"{folder}/large.json"]
        yield count, *map(float, subprocess.check_output(command, cwd=ROOT / "benchmarks").split())


def start_up(folder):
    command = Path(sys.executable).with_name("neumark")
    jobs = {
        '`python -c "import scipy.linalg"`': [sys.executable, "-c", "import scipy.linalg"],
        "`neumark compile` on BB84": [
            command,
            "compile",
            ROOT / "examples/bb84.csv",
            "--copies=3",
            f"-o{folder}/p.json",
        ],
        "`neumark --help`": [command, "--help"],
    }
    return {name: best(lambda job=job: subprocess.check_output(job), 9) for name, job in jobs.items()}


def draw(solved, meshes):
    picture = Picture(figsize=(8.5, 3.2), layout="constrained")
    left, right = picture.subplots(1, 2)
    for column, name, colour in ((3, "toqito", ORANGE), (1, "Neumark", BLUE), (0, "one eigh", FAINT)):
        points = [(count, row[column]) for count, row in solved.items() if row[column]]
        left.loglog(*zip(*points, strict=True), "o-", color=colour, label=name)
    left.set(title="Finding the measurement, one thread", xlabel="States N, with d = 2N", ylabel="Seconds")
    left.set_xticks(list(solved), list(solved))
    left.tick_params(axis="x", which="minor", bottom=False)
    left.legend(frameon=False)
    bars = right.barh(list(meshes), list(meshes.values()), color=[BLUE] + [ORANGE] * 4, log=True)
    right.bar_label(bars, fmt="%.3g", padding=3)
    right.set(title="Clements on 128 modes, one thread", xlabel="Seconds", xlim=(3e-3, 40))
    right.invert_yaxis()
    picture.save(ROOT / "docs" / "speed.svg")


def main():
    solved, meshes, compiled = {}, {}, {}
    toqito_seconds(random_states(2, 4))
    for threads in THREADS:
        with threadpool_limits(threads):
            solved[threads] = {count: solving(count) for count in (2, 8, 32, 128, 256, 512)}
            meshes[threads], compiled[threads] = clements_seconds(), compiling(solved[threads][128][3])
    with tempfile.TemporaryDirectory() as folder:
        large, small = list(large_jobs(folder)), start_up(folder)
    draw(solved[1], meshes[1])

    def ratio(theirs, ours):
        return f"{theirs:.3g} | {theirs / ours:,.{0 if theirs > 10 * ours else 1}f}×" if theirs else "not run | "

    solver_rows = [
        [count, threads, f"{ours:.3g}", f"{ours / eigh:.1f} ({worst / eigh:.1f})", ratio(toqito, ours)]
        for threads in THREADS
        for count, (eigh, ours, worst, toqito) in solved[threads].items()
    ]
    compile_rows = [
        [t, f"{ours:.3g}", f"{ours / eigh:.0f}", ratio(chain, ours)] for t, (eigh, ours, chain) in compiled.items()
    ]
    mesh_rows = [[name, *(ratio(meshes[t][name], meshes[t]["Neumark"]) for t in THREADS)] for name in meshes[1]]
    large_rows = [
        [n, *(f"{s:.2g}" for s in seconds), f"{sum(seconds):.2g}", f"{peak:.2f}"] for n, *seconds, peak, _ in large
    ]
    growth = [np.log10(cost(large[2]) / cost(large[0])) for cost in (lambda r: sum(r[1:4]), lambda r: r[4] - r[5])]
    baseline = next(iter(small.values()))
    publish(
        "speed",
        "`neumark.discriminate`: the median of five ensembles, with the slowest in brackets.",
        table(["N", "threads", "Neumark (s)", "in `eigh`", "toqito (s)", "speed-up"], solver_rows),
        "`neumark.compile` at N = 128, beside toqito followed by Strawberry Fields' decomposition of U.",
        table(["threads", "Neumark (s)", "in `eigh`", "the chain (s)", "speed-up"], compile_rows),
        "Clements on 128 modes.",
        table(["tool", "one thread (s)", "of Neumark's", "two threads (s)", "of Neumark's"], mesh_rows),
        f"Large jobs, on one thread. From N = 100 to 1,000, time grows as N^{growth[0]:.1f}, and memory beyond that "
        f"of the imports and the input as N^{growth[1]:.1f}.",
        table(["N", "compile (s)", "save (s)", "load (s)", "in all (s)", "peak memory (GB)"], large_rows),
        "Small jobs, from the shell.",
        table(["command", "seconds", "of the first"], [[name, ratio(s, baseline)] for name, s in small.items()]),
        machine("toqito", "strawberryfields", "piquasso", "phaseshift", "interferometer"),
    )


if __name__ == "__main__":
    main()
