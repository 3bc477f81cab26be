"""Released names stay. This list may only grow, and each name on it is documented."""

import numpy as np
import pytest

import neumark
import neumark_backends
from support import ROOT, chip_statistics

PUBLIC = {
    neumark: "BeamSplitter CheckError Circuit Ensemble InputError Measurement Notice PhaseShifter Program compile "
    "compile_povm compile_unitary decompose discriminate load_program lower_onto paper passes read_states save_program",
    neumark.paper: "Rotation final_configuration ladder_form reciprocal_states rotations u0 u1 unitary",
    neumark.passes: "drop_identities drop_unseen fuse_neighbours push_phases_to_outputs",
    neumark_backends: "Chip QontrolEmulator QontrolSource ScpiSource Setup Spreads Table blank_chip calibrate "
    "calibrated_chip check_counts draw_calibration draw_chip draw_circuit draw_tolerance draw_verdicts emit load_chip "
    "load_table make_table save_chip save_table send simulate simulate_experiment study_tolerance to_perceval "
    "to_strawberryfields verify EmulatedLab measure_plan open_bench switch_off draw_learning learn load_tables "
    "plan_readings prepare_tables save_tables trim",
}


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names(module):
    assert sorted(module.__all__) == sorted(PUBLIC[module].split())
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in module.__all__ if not getattr(module, name) or f"`{name}" not in manual] == []


def test_released_methods_keep_their_meaning():
    program = neumark.compile([np.diag([0.8, 0.2]), np.full((2, 2), 0.5)], strategy="min-error")
    clicks = abs(program.circuit.unitary() @ program.input_amplitudes).T ** 2
    assert np.allclose(program.tally(clicks), program.measurement.probabilities)

    program, chip = neumark.compile([[1, 0], [0.6j, 0.8]]), neumark_backends.blank_chip(3)
    table = neumark_backends.make_table(program, chip)
    phases = chip.phases(chip.powers([setting.drive for setting in table.settings]))
    assert np.allclose(abs(table.light(program, chip)), [[1, 0.6], [0, 0.8], [0, 0]])
    expected = chip_statistics(chip, table, program.ensemble.kets)
    assert np.allclose(table.predict(program, chip, phases).probabilities, expected)
