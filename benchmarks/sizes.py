"""Modes, beam splitters and depth for each layout."""

import numpy as np

import neumark
from neumark.choices import LAYOUTS
from report import ROOT, publish, random_states, table


def ensembles():
    yield "BB84, 3 copies", neumark.read_states(ROOT / "examples/bb84.csv").with_copies(3).kets
    counts = (2, 4, 8, 16, 32, 64)
    for count in counts:
        weights = np.arange(count, 2 * count)
        phases = np.exp(2j * np.pi * np.outer(range(count), range(count)) / count)
        yield "symmetric, d = N", phases * np.sqrt(weights / weights.sum())
    for factor, name in ((1, "random, d = N"), (2, "random, d = 2N")):
        for count in counts:
            yield name, random_states(count, factor * count)


def row(name, states):
    programs = [neumark.compile(states, layout=layout) for layout in LAYOUTS]
    sizes = [f"{p.circuit.modes} / {p.circuit.beam_splitters} / {p.circuit.depth}" for p in programs]
    modes = max(states.shape[1], 2 * len(states) - 1)
    named = np.count_nonzero(programs[0].measurement.success)
    return [name, len(states), named, *sizes, f"{modes} / {modes * (modes - 1) // 2}"]


if __name__ == "__main__":
    header = ["states", "N", "named", *(f"`{layout}`" for layout in LAYOUTS), "the paper's method, at most"]
    publish("sizes", table(header, [row(*ensemble) for ensemble in ensembles()]))
