"""Tables for the overlaps, judged from their drive values by the model in `support`."""

from dataclasses import replace

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from support import IDEAL_OPTICS, chip_phases, chip_transfer, distinct_states, drawn_chip, two_states

PAIR = neumark.compile(two_states(0.6))


@pytest.mark.parametrize(
    ("program", "ports", "cell"), [(neumark.compile(distinct_states(3)), 8, "phi-first"), (PAIR, 5, "symmetric")]
)
def test_a_detector_gets_the_squared_overlap_with_the_preparing_phases_unchanged(program, ports, cell):
    chip, kets = drawn_chip(ports, spreads=IDEAL_OPTICS, cell=cell), program.ensemble.kets
    experiment = backends.prepare_tables(program, chip, port=0)
    tables = backends.overlap_tables(program, chip, experiment)
    assert len(tables) == len(kets) ** 2
    names = {(h.mzi, h.role) if chip.mzis else h.name: h.name for h in chip.heaters}
    making = [key for key, name in names.items() if name in experiment[0].prepared.heaters]
    for table in tables:
        projection, phases = table.projection, chip_phases(chip, table)
        original = chip_phases(chip, experiment[projection.ket])
        assert max(abs(np.sin((phases[key] - original[key]) / 2)) for key in making) < 1e-7
        amplitude = abs(chip_transfer(chip, phases)[projection.port, 0])
        assert amplitude == pytest.approx(abs(np.vdot(kets[projection.onto], kets[projection.ket])), abs=4e-3)
        assert all(0 <= s.drive <= h.max_drive for s, h in zip(table.settings, chip.heaters, strict=True))


def test_detectors_that_see_little_of_the_experiment_still_measure_the_overlap():
    program, chip = neumark.compile(two_states(0.995)), replace(drawn_chip(5, spreads=IDEAL_OPTICS), detectors=(0, 2))
    table = backends.overlap_tables(program, chip, backends.prepare_tables(program, chip))[1]
    amplitudes = abs(chip_transfer(chip, chip_phases(chip, table))[:, table.inputs[0]])
    assert amplitudes[table.projection.port] / np.linalg.norm(amplitudes[[0, 2]]) == pytest.approx(0.995, abs=1e-3)


def test_an_overlap_that_rests_on_the_model_gets_a_notice():
    chip = drawn_chip(5, spreads=IDEAL_OPTICS)
    lossy = chip.with_couplers(chip.optics.errors, 3.0 * (chip.optics.upper == 0))
    with pytest.warns(neumark.Notice) as notices:
        backends.overlap_tables(PAIR, lossy, backends.prepare_tables(PAIR, lossy, port=0))
    assert any("only the chip's model corrects" in str(notice.message) for notice in notices)


def test_only_the_prepared_tables_of_this_chip_will_do():
    chip = drawn_chip(5, spreads=IDEAL_OPTICS)
    with pytest.raises(neumark.InputError, match="table --prepare"):
        backends.overlap_tables(PAIR, chip, [backends.make_table(PAIR, chip)])
    other = replace(chip, heaters=tuple(replace(h, phase_offset_rad=h.phase_offset_rad + 0.1) for h in chip.heaters))
    with pytest.raises(neumark.InputError, match="chip file that the tables were made for"):
        backends.overlap_tables(PAIR, other, backends.prepare_tables(PAIR, chip))
