"""How well and how fast `learn` fits hidden chips, and what readings, noise and unmodelled effects do to that."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from experiment import program_naming_all, real_design, wrong_and_floor
from hidden_lab import in_own_processes, learn_hidden, median_and_worst, true_infidelity, write_readings
from neumark_backends import blank_chip, prepare_tables, save_chip
from neumark_backends.lab.emulator.hidden_chip import Flaws, HiddenChip
from neumark_backends.show.pictures.picture import Picture
from report import PAGE, machine, once, publish, table

AIM = 3e-5
# Ports, readings a heater, and how many chips.
SIZES = [(6, 10, 10), (8, 10, 10), (12, 10, 10), (16, 10, 4), (20, 10, 2), (24, 10, 2), (32, 10, 1)]
FEWER_READINGS = [(8, 3, 10), (12, 3, 10), (20, 3, 2)]
FEWEST_PORTS_FOR_GROWTH, COMMAND_PORTS = 12, (12, 20, 24)
SMALL_PORTS, FEW_CHIPS = 6, 5
READINGS_A_HEATER, METER_NOISES = (3, 5, 10, 20, 40), (0.001, 0.005, 0.025)
EFFECTS = {
    "none": {},
    "unequal loss in the arms, 0 to 0.1 dB": {"arm_loss_db": 0.05},
    "couplers that shift by 1 mrad for each radian of heat": {"coupler_heating": 1e-3},
    "0.1% of an output's light on the next detectors": {"detector_leakage": 1e-3},
    "a drift of 0.2 mrad on every waveguide at each reading": {"drift_rad": 2e-4},
    "detectors that lose 10% at full light": {"compression": 0.1},
}
# The flaws beside the usual ones, where None stands for all, and the share of wrong verdicts to stay under.
TARGETS = {
    "a shared ground of 1.5 Ω": ({"ground_ohm": 1.5}, 1e-4),
    "a tilt of 0.02 rad": ({"tilt_rad": 0.02}, 2e-4),
    "every effect at once": (None, None),
}
TARGET_CHIPS = 20


def one_chip(ports, seed, flaws=None, each=10):
    """The true infidelity, the one that `learn` expects, whether it warned, its seconds, and its gigabytes."""
    hidden = HiddenChip(blank_chip(ports), Flaws(**flaws or {}), seed)
    learning, *rest = learn_hidden(hidden, readings=each * len(hidden.design.heaters))
    return (true_infidelity(learning.chip, hidden), learning.infidelity, *rest) if learning else (1, 1, *rest)


def chips(ports, count, *more):
    return np.array(in_own_processes(one_chip, [(ports, seed, *more) for seed in range(count)])).T


def sizes():
    rows, costs = [], []
    for ports, each, count in SIZES + FEWER_READINGS:
        true, expected, warned, seconds, gigabytes = chips(ports, count, None, each)
        met, silent = np.count_nonzero(true < AIM), np.count_nonzero((true >= AIM) & (warned == 0))
        figures = median_and_worst(true), median_and_worst(expected), f"{met} of {count}", silent
        cost = median_and_worst(seconds, ".1f" if seconds.max() < 10 else ".0f"), f"{gigabytes.max():.1f}"
        rows.append([ports, each * ports * (ports - 1), *figures, *cost])
        costs.append([ports, np.median(seconds), gigabytes.max()])
    large = np.log([cost for cost in costs[: len(SIZES)] if cost[0] >= FEWEST_PORTS_FOR_GROWTH])
    time, memory = np.polyfit(large[:, 0], large[:, 1:], 1)[0]
    header = ["ports", "readings", "true infidelity", "expected by `learn`", "under 3e-5", "missed with no warning"]
    header += ["seconds", "peak GB"]
    publish(
        "learning",
        table(header, rows[: len(SIZES)]),
        f"From {FEWEST_PORTS_FOR_GROWTH} ports on, the time grows as the ports to the power {time:.1f}, and the memory "
        f"to the power {memory:.1f}.\nWith three readings a heater:",
        table(header, rows[len(SIZES) :]),
        machine(),
    )


def command():
    """From start to end, as a user waits for it."""
    rows = []
    for ports in COMMAND_PORTS:
        design = blank_chip(ports)
        with tempfile.TemporaryDirectory() as folder:
            write_readings(Path(folder, "readings.csv"), HiddenChip(design, Flaws.realistic(design)))
            save_chip(design, Path(folder, "design.json"))
            words = [sys.executable, "-m", "neumark", "learn", "readings.csv", "--chip=design.json", "-ochip.json"]
            seconds = once(partial(subprocess.run, words, cwd=folder, check=True, capture_output=True))[1]
        rows.append([ports, f"{seconds:.1f}" if seconds < 10 else f"{seconds:.0f}"])
    publish("learning-command", table(["ports", "seconds"], rows))


def effects():
    rows = []
    for name, flaws in EFFECTS.items():
        true, expected, warned, *_ = chips(SMALL_PORTS, FEW_CHIPS, flaws)
        rows.append([name, median_and_worst(true), median_and_worst(expected), f"{warned.sum():.0f} of {FEW_CHIPS}"])
    publish("effects", table(["added effect", "true infidelity", "expected by `learn`", "warned"], rows))


def one_experiment(flaws, seed):
    """The wrong verdicts before trimming, their floor, and the expected infidelity over the true one."""
    design = real_design("")
    hidden = HiddenChip(design, Flaws.realistic(design) if flaws is None else Flaws(**flaws), seed)
    if (learning := learn_hidden(hidden, inputs=[0])[0]) is None:
        return np.nan, np.nan, np.nan
    tables = prepare_tables(program_naming_all(3, seed), learning.chip)
    return *wrong_and_floor(hidden, tables, False), learning.infidelity / true_infidelity(learning.chip, hidden)


def targets():
    rows = []
    for name, (flaws, target) in TARGETS.items():
        found = np.array(in_own_processes(one_experiment, [(flaws, seed) for seed in range(TARGET_CHIPS)]))
        wrong, floor, ratio = found[np.isfinite(found[:, 0])].T
        met = (
            f"{(wrong < target).sum()} under {target:.0e}"
            if target
            else f"{(wrong < 1.5 * floor).sum()} within 1.5 floors"
        )
        rows.append([name, len(wrong), median_and_worst(wrong), met, f"{ratio.min():.1f} to {ratio.max():.1f}"])
    header = ["effect", "chips written", "wrong verdicts", "chips", "expected / true infidelity"]
    publish("learning-targets", table(header, rows))


def curves():
    picture = Picture(figsize=(5.5, 3.6), layout="constrained")
    axes = picture.add_subplot(xscale="log", yscale="log", xlabel="Readings a heater", ylabel="True infidelity")
    for noise in METER_NOISES:
        medians = [np.median(chips(SMALL_PORTS, 3, {"meter_noise": noise}, each)[0]) for each in READINGS_A_HEATER]
        axes.plot(READINGS_A_HEATER, medians, "o-", label=f"Meter noise {noise:.1%}")
    axes.axhline(AIM, color="grey", ls="--", lw=1, label="Aim")
    axes.set_xticks(READINGS_A_HEATER, map(str, READINGS_A_HEATER))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False, ncols=2, loc="upper right", fontsize=9)
    picture.save(PAGE.with_name("learning.svg"))


if __name__ == "__main__":
    for part in (sizes, command, effects, targets, curves):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
