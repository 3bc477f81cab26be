from dataclasses import fields, replace

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends import Spreads
from neumark_backends.chip.prediction.tolerance import on_dask
from support import two_states

STATES = two_states(0.6)
PROGRAM = neumark.compile(STATES, labels=["H", "T"])


@pytest.mark.parametrize("source", [field.name for field in fields(Spreads)])
def test_every_spread_of_chips_tends_to_the_ideal(source):
    spreads = replace(Spreads(0, 0, 0, 0), **{source: 1e-7})
    study = backends.study_tolerance(PROGRAM, spreads=spreads, chips=2)
    for chips in (study.untuned, study.retuned):
        assert (chips.success, chips.wrong_share) == (
            pytest.approx([0.4, 0.4], abs=1e-5),
            pytest.approx([0, 0], abs=1e-10),
        )


def test_tolerance_gives_the_same_numbers_however_it_runs():
    from distributed import LocalCluster

    def study(**options):
        return backends.study_tolerance(
            PROGRAM, spreads=Spreads(offset_error_rad=0.002), chips=6, seed=3, max_wrong=1e-4, **options
        )

    serial = study()
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        with on_dask(cluster.scheduler_address):
            clustered = study(jobs=-1)
        assert cluster.scheduler.n_tasks > 0
    for other in (study(jobs=2), clustered):
        assert np.array_equal(other.retuned.wrong_share, serial.retuned.wrong_share)
        assert np.array_equal(other.untuned.success, serial.untuned.success)
    assert serial.retuned.passed.value == 1 > serial.untuned.passed.value
    assert serial.retuned.wrong_share.min() > 1e-9  # the calibration error is felt
