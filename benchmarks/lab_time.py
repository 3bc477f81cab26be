"""The time of one reading on emulated Qontrol modules, with the latency and the speed of a USB line."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import neumark_backends as backends
from neumark_backends.lab.bench.measure import lab_seconds
from report import machine, once, publish, table

LATENCY_S, SETTLE_S, READINGS = 0.016, 0.05, 15


def row(ports, folder):
    chip, random = backends.blank_chip(ports), np.random.default_rng(0)
    with backends.EmulatedLab(chip, Path(folder, f"{ports}.toml"), latency_s=LATENCY_S) as lab:
        text = lab.bench.read_text().replace("settle_s = 0\n", f"settle_s = {SETTLE_S}\nmeasure_dark = false\n", 1)
        lab.bench.write_text(text)
        seconds, messages = [], []
        with backends.open_bench(lab.bench, chip) as measure:
            for _ in range(READINGS):
                drives = {heater.channel: random.uniform(0, heater.max_drive) for heater in chip.heaters}
                before = len(lab.source.received)
                seconds.append(once(partial(measure, 0, drives))[1])
                messages.append(len(lab.source.received) - before)
    estimate = lab_seconds(chip, 1, integration_s=0) - lab_seconds(chip, 0)
    median = statistics.median
    return ports, len(chip.heaters), median(messages), f"{median(seconds):.2f} s", f"{estimate:.2f} s"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(ports, folder) for ports in (4, 8, 12, 20)]
    publish("lab time", table(["ports", "heaters", "messages", "a reading", "estimate"], rows), machine())
