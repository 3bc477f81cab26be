"""What the benchmarks of learning share: readings of a hidden chip, a fit to them, and its error on the true chip."""

import csv
import multiprocessing
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import neumark
from neumark_backends import learn, plan_readings

UNSEEN_SETTINGS, BUSY_SHARE = 200, 0.4


def in_own_processes(work, cases):
    """Each case gets one thread and a new process, so that its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        return pool.starmap(_on_one_thread, [(work, case) for case in cases], chunksize=1)


def _on_one_thread(work, case):
    with threadpool_limits(1):
        return work(*case)


def write_readings(path, hidden, **plan):
    design = hidden.design
    channels = [heater.channel for heater in design.heaters]
    plan_readings(design, path, **plan)
    header, *lines = path.read_text().splitlines()
    with path.open("w", newline="") as stream:
        csv.writer(stream).writerow([*header.split(","), *(f"out{port}" for port in range(design.ports))])
        for port, *drives in csv.reader(lines):
            light = hidden.measure(int(port), dict(zip(channels, map(float, drives), strict=True)))
            csv.writer(stream).writerow([port, *drives, *light.tolist()])


def learn_hidden(hidden, **plan):
    """The result or None if it was refused, whether it warned of its accuracy, its CPU seconds, and the peak in GB."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", neumark.Notice)
        write_readings(path := Path(folder, "readings.csv"), hidden, **plan)
        start = time.process_time()
        try:
            learning = learn(path, hidden.design)
        except neumark.CheckError:
            learning = None
    warned = learning is None or any("may miss the aim" in str(notice.message) for notice in notices)
    return learning, warned, time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def true_infidelity(chip, hidden):
    """Of the output powers as the detectors see them, for each lit input in turn, at new random settings.

    In half of them most heaters are off, as in a table.
    """
    rng, each = np.random.default_rng(12345), []
    for port in np.resize(chip.learnt.inputs, UNSEEN_SETTINGS):
        is_on = rng.random(len(chip.heaters)) < rng.choice([1, BUSY_SHARE])
        drives, entering = is_on * chip.max_drives * np.sqrt(rng.random(len(chip.heaters))), np.eye(chip.ports)[port]
        coherent = abs(chip.optics.propagate(chip.phases(chip.powers(drives)), entering + 0j)) ** 2
        learnt, true = chip.detected(coherent, entering), hidden.expected(port, dict(enumerate(drives)))
        true = chip.readout.light(true) if chip.readout and chip.readout.compression else true
        each.append(1 - np.sqrt(learnt * true.clip(0)).sum() ** 2 / learnt.sum() / true.sum())
    return float(np.mean(each))


def median_and_worst(values, form=".0e", worst=np.max):
    return f"{np.median(values):{form}} ({worst(values):{form}})"
