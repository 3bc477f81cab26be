"""Wrong verdicts and success on simulated chips: ideal phases, local correction alone, and full re-tuning."""

import warnings

import joblib
import numpy as np

import neumark
from neumark_backends import Spreads, blank_chip, make_table
from neumark_backends.experiment.random_chips import random_chip
from neumark_backends.tables.make_table import predict_placed
from neumark_backends.tables.placement import placements
from report import machine, once, publish, random_states, table

CHIPS = 100
# Mesh, states, dimension, ports.
CASES = [
    *(("clements", count, count, 2 * count) for count in (3, 6, 16)),
    *(("clements", count, 2 * count, 2 * count) for count in (3, 6, 16)),
    ("reck", 6, 6, 12),
    ("compact", 6, 6, 12),
]


def one_chip(mesh, count, dimension, ports, seed):
    warnings.simplefilter("ignore", neumark.Notice)
    program = neumark.compile(random_states(count, dimension, seed))
    chip = random_chip(blank_chip(ports, mesh), Spreads(), np.random.default_rng([seed, 1]))
    placement = next(placements(program, chip, None, None))
    local = placement.phases(chip, correct=True)
    tuned, seconds = once(lambda: make_table(program, chip))
    results = tuned.untuned, predict_placed(program, chip, placement, local.inputs, local.slots), tuned.predicted
    reference = program.measurement.total_success * chip.optics.full_depth_transmission
    return [*(r.wrong_share for r in results), *(r.success / reference for r in results), seconds]


def row(case):
    found = np.array(joblib.Parallel(-1)(joblib.delayed(one_chip)(*case, seed) for seed in range(CHIPS))).T
    wrong = [f"{np.median(shares):.0e} ({shares.max():.0e})" for shares in found[:3]]
    success = [f"{np.median(shares):.2f} ({shares.min():.2f})" for shares in found[3:6]]
    met = np.count_nonzero((found[2] < 1e-6) & (found[5] >= 0.97))
    return [
        "{}, {} / {} / {}".format(*case),
        *wrong,
        *success,
        met,
        f"{np.median(found[6]):.1f} ({found[6].max():.1f})",
    ]


if __name__ == "__main__":
    kinds = [f"{what}: {how}" for what in ("wrong", "success") for how in ("ideal phases", "local", "re-tuned")]
    header = ["mesh, N / d / ports", *kinds, f"aims met, of {CHIPS}", "seconds"]
    publish("retuning", table(header, [row(case) for case in CASES]), machine())
