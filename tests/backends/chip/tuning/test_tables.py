"""Every figure here comes from the drive values alone, put through the model in `support`."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.model.chip import Dac
from neumark_backends.chip.table.table import why_stale
from neumark_backends.chip.table.table_file import load_settings
from support import (
    BB84_CUBED,
    IDEAL_OPTICS,
    LAYOUTS,
    TRINE,
    assert_exact,
    checked_table,
    chip_phases,
    chip_statistics,
    chip_transfer,
    distinct_states,
    drawn_chip,
    random_density,
    random_states,
    random_unitary,
    rates,
    statistics,
    tally,
    two_states,
    with_heaters,
)

STATES = distinct_states(4)
PROGRAM = neumark.compile(STATES)


def without_first_phis(chip):
    heaters = tuple(h for h in chip.heaters if h.role == "theta" or h.mzi[0] not in "AB")
    names = {heater.name for heater in heaters}
    return replace(chip, heaters=heaters, crosstalk=tuple(c for c in chip.crosstalk if {c.source, c.target} <= names))


@pytest.mark.parametrize("mesh", ["clements", "reck", "compact"])
@pytest.mark.parametrize("ports", [7, 10])
@pytest.mark.parametrize(("mirror", "reverse"), [(False, False), (True, False), (False, True), (True, True)])
def test_any_standard_mesh_with_crosstalk_and_short_heaters(mesh, ports, mirror, reverse):
    chip = with_heaters(drawn_chip(ports, mesh, IDEAL_OPTICS, seed=ports), max_drive=1.358)  # 2.2π
    if mirror:
        chip = replace(
            chip, mzis=tuple(replace(m, modes=(ports - 1 - m.modes[1], ports - 1 - m.modes[0])) for m in chip.mzis)
        )
    if reverse and mesh != "compact":
        chip = replace(chip, mzis=chip.mzis[::-1])
    table = assert_exact(PROGRAM, chip, STATES)
    assert not any(table.input_phases_rad)
    assert max(setting.power_mw for setting in table.settings) * 2.5 < 2.05 * np.pi


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_from_a_file_fits(layout):
    neumark.save_program(neumark.compile(BB84_CUBED, layout=layout), "p.json")
    assert_exact(neumark.load_program("p.json"), drawn_chip(8, spreads=IDEAL_OPTICS), BB84_CUBED)
    neumark.save_program(neumark.compile(STATES, layout=layout), "p.json")
    assert_exact(neumark.load_program("p.json"), drawn_chip(7, "compact", IDEAL_OPTICS), STATES)


def test_sixty_four_ports():
    states = distinct_states(32)
    assert_exact(neumark.compile(states), with_heaters(drawn_chip(64, spreads=IDEAL_OPTICS), max_drive=1.358), states)


def test_voltage_drive_nonlinearity_and_any_order_of_heaters():
    chip = with_heaters(drawn_chip(7, spreads=IDEAL_OPTICS), drive="voltage", max_drive=2.4, nonlinearity_per_ma2=0.03)
    assert {s.unit for s in assert_exact(PROGRAM, replace(chip, heaters=chip.heaters[::-1]), STATES).settings} == {"V"}


@pytest.mark.parametrize("mesh", ["clements", "reck"])
def test_chosen_ports(mesh):
    table = assert_exact(PROGRAM, drawn_chip(10, mesh, IDEAL_OPTICS), STATES, inputs=[8, 2, 5, 3], outputs=[9, 0, 4, 1])
    assert table.inputs == (8, 2, 5, 3)
    assert [table.outcomes.index(state) for state in range(4)] == [9, 0, 4, 1]


def test_heaters_that_no_light_reaches_stay_off():
    table = assert_exact(PROGRAM, drawn_chip(20, spreads=IDEAL_OPTICS), STATES)
    assert all(setting.drive == 0 for setting in table.settings if setting.modes[0] > 7)


@pytest.mark.parametrize("ports", [8, 9, 12])
def test_missing_heaters_become_input_phases(ports):
    chip = without_first_phis(drawn_chip(ports, spreads=IDEAL_OPTICS))
    with pytest.warns(neumark.Notice, match="SOURCE MUST ADD INPUT PHASES"):
        table = assert_exact(neumark.compile(states := random_states(4, 8)), chip, states)
    assert table.untuned is None


def test_without_a_chip_there_are_plain_phases():
    table = backends.make_table(PROGRAM)
    transfer = chip_transfer(backends.blank_chip(7), {(s.mzi, s.role): s.phase_rad for s in table.settings})
    assert np.allclose(tally(transfer[:, :4], table.outcomes, STATES, 4), PROGRAM.measurement.probabilities)
    assert {setting.drive for setting in table.settings} == {None}


def test_drives_are_rounded_to_dac_steps_and_never_up_past_a_limit():
    chip = replace(with_heaters(drawn_chip(7, spreads=IDEAL_OPTICS), max_drive=1.33), dac=Dac(8, 24.0))
    with pytest.warns(neumark.Notice, match="resolution"):
        table, _ = checked_table(PROGRAM, chip, STATES)
    steps = np.array([setting.drive for setting in table.settings]) / (24 / 255)
    assert np.allclose(steps, steps.round())


def test_a_unitary_is_exact_with_its_output_phases():
    unitary, chip = random_unitary(5), drawn_chip(5, spreads=IDEAL_OPTICS)
    table = backends.make_table(neumark.compile_unitary(unitary), chip)
    assert np.allclose(
        np.exp(1j * np.array(table.output_phases_rad))[:, None] * chip_transfer(chip, chip_phases(chip, table)), unitary
    )


@pytest.mark.parametrize(
    ("chip", "options", "message"),
    [
        (drawn_chip(6), {}, "at least 7 ports"),
        (drawn_chip(8), {"inputs": [0, 1, 2, 2]}, "4 different ports"),
        (drawn_chip(8, "compact"), {"inputs": [0, 2, 5, 7]}, "does not fit this compact mesh"),
        (
            with_heaters(drawn_chip(7, spreads=IDEAL_OPTICS), max_drive=0.7),
            {},
            r"out of reach.*needs .* mA.*limit is 0\.7",
        ),
        (with_heaters(drawn_chip(7), max_drive=0.3), {}, "out of reach"),
        (with_heaters(drawn_chip(7), flag="dead"), {}, "failed its calibration"),
    ],
)
def test_what_cannot_be_done_says_what_is_needed(chip, options, message):
    with pytest.raises(ValueError, match=message):
        backends.make_table(PROGRAM, chip, **options)


def test_table_files():
    chip = backends.blank_chip(7)
    chip = replace(chip, heaters=(replace(chip.heaters[0], name='=HYPERLINK("x")'), *chip.heaters[1:]))
    with pytest.warns(neumark.Notice, match="placeholder"):
        table = backends.make_table(PROGRAM, chip)
    for name in ("t.json", "t.csv"):
        backends.save_table(table, name)
    assert backends.load_table("t.json") == table
    assert [(s.heater, s.drive) for s in load_settings("t.csv")] == [(s.heater, s.drive) for s in table.settings]
    assert next(csv.DictReader(Path("t.csv").read_text().splitlines()))["heater"].startswith("'=")


@pytest.mark.parametrize(
    ("states", "ports"),
    [
        (random_states(3, 3), 6),
        (distinct_states(6), 11),
        (BB84_CUBED, 8),
        (random_states(4, 8), 8),
    ],
)
@pytest.mark.parametrize("missing", [False, True])
def test_retuning_nulls_the_wrong_verdicts_and_keeps_the_success(states, ports, missing):
    program, chip = neumark.compile(states), with_heaters(drawn_chip(ports, seed=ports), max_drive=1.358)
    chip = without_first_phis(chip) if missing else chip
    table, found = checked_table(program, chip, states)
    right, wrong = rates(found)
    assert wrong < 1e-12 * right
    assert right > 0.97 * program.measurement.total_success * 10 ** (-0.02 * ports)
    untuned = rates(checked_table(program, chip, states, retune=False)[1])
    assert table.untuned.wrong_share == pytest.approx(untuned[1] / sum(untuned), rel=0.05)
    assert table.untuned.wrong_share > 1e-4


@pytest.mark.parametrize("stuck", [0, 1, 21])
def test_retuning_works_around_port_losses_and_a_stuck_heater(stuck):
    chip = replace(drawn_chip(8), input_loss_db=(0.5, 1, 0, 0.8) * 2, output_loss_db=(1, 0.2) * 4)
    heaters = [replace(h, stuck_phase_rad=1.0) if n == stuck else h for n, h in enumerate(chip.heaters)]
    table, found = checked_table(PROGRAM, replace(chip, heaters=tuple(heaters)), STATES)
    right, wrong = rates(found)
    assert wrong < 1e-12 * right
    assert right > 0.4 * PROGRAM.measurement.total_success
    assert table.settings[stuck].drive == 0


def test_retuning_keeps_within_heaters_that_reach_less_than_a_turn():
    right, wrong = rates(checked_table(PROGRAM, with_heaters(drawn_chip(8), max_drive=1.22), STATES)[1])
    assert wrong < 1e-12 * right


def test_retuning_moves_to_the_far_ports_when_the_first_are_poor():
    table, found = checked_table(PROGRAM, replace(drawn_chip(9), input_loss_db=(30.0,) * 3 + (0.0,) * 6), STATES)
    assert table.inputs == (8, 7, 6, 5)
    assert rates(found)[0] > 0.5 * PROGRAM.measurement.total_success


def test_where_retuning_falls_short_it_says_so():
    chip = with_heaters(drawn_chip(7), stuck_phase_rad=1.0)
    with pytest.warns(neumark.Notice, match="misses the aim"):
        assert backends.make_table(PROGRAM, chip).predicted.wrong_share > 0.01


def retuned(states, ports=7, **options):
    program = neumark.compile(states, **options)
    return program, checked_table(program, drawn_chip(ports), states)[1]


def test_retuning_keeps_equal_success_and_a_floor():
    found = retuned(distinct_states(3), strategy="equal")[1]
    assert np.ptp(found.diagonal()) < 1e-7
    floor = 0.5 * neumark.discriminate(states := random_states(3, 3), strategy="equal").success[0]
    found = retuned(states, min_success=floor)[1]
    assert found.diagonal().min() >= floor
    assert rates(found)[1] < 1e-12


def test_a_floor_that_a_common_loss_breaks_gets_a_notice():
    """Among the photons that arrive, the statistics stay ideal."""
    states, chip = two_states(0.6), replace(drawn_chip(3, spreads=IDEAL_OPTICS), output_loss_db=(3.0,) * 3)
    with pytest.warns(neumark.Notice, match="could not keep.*highest floor"):
        found = checked_table(neumark.compile(states, min_success=0.35), chip, states)[1]
    assert found.diagonal() == pytest.approx(0.4 * 10**-0.3)


def test_retuning_keeps_a_margin_a_rate_and_the_confidence():
    assert 0.009 < rates(retuned(random_states(3, 3), max_error=0.01)[1])[1] <= 0.01
    found = retuned(random_states(3, 3), inconclusive=0.2)[1]
    assert found[:, -1].sum() / found.sum() == pytest.approx(0.2, abs=1e-7)
    found = retuned(TRINE, 4, strategy="max-confidence")[1]
    assert np.allclose(found.diagonal() / found[:, :-1].sum(axis=0), 2 / 3, atol=1e-7)
    found = retuned(TRINE, 3, strategy="min-error")[1]
    assert rates(found)[0] / found.sum() * 3 == pytest.approx(2 / 3, abs=1e-7)
    right, wrong = rates(retuned([random_density(4, 2, seed) for seed in range(2)], 8)[1])
    assert abs(wrong) < 1e-12 * right


def test_retuning_brings_a_povm_to_its_ideal_statistics():
    povm, chip, probes = [np.outer(k, k.conj()) * 2 / 3 for k in TRINE], drawn_chip(4), random_states(3, 2)
    ideal = np.einsum("si,kij,sj->sk", probes.conj(), povm, probes).real

    def deviation(retune):
        found = chip_statistics(chip, backends.make_table(neumark.compile_povm(povm), chip, retune=retune), probes)
        return abs(found[:, :3] / found.sum(axis=1, keepdims=True) - ideal).max()

    assert deviation(retune=True) < deviation(retune=False) / 3


@pytest.mark.parametrize("retune", [False, True])
def test_the_predicted_deviation_is_that_of_the_independent_model(retune):
    table, found = checked_table(PROGRAM, drawn_chip(7), STATES, retune=retune)
    arrived = found / found.sum(axis=1, keepdims=True)
    assert table.predicted.deviation == pytest.approx(abs(arrived - statistics(PROGRAM, STATES)).max())


def mixing_mzis(table):
    return sum(s.role == "theta" and s.drive > 0 and abs(np.sin(s.phase_rad)) > 1e-6 for s in table.settings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("layout", "count"), [("compact", 17), ("sparse", 4), ("clements", 24), ("reck", 24)])
def test_the_table_holds_the_programs_own_circuit(layout, count):
    program = neumark.compile(BB84_CUBED, layout=layout)
    table = assert_exact(program, drawn_chip(12, spreads=IDEAL_OPTICS), BB84_CUBED)
    crosses = sum(e.theta == np.pi / 2 for e in program.circuit if isinstance(e, neumark.BeamSplitter))
    assert mixing_mzis(table) <= count
    assert mixing_mzis(table) == program.circuit.beam_splitters - crosses


@pytest.mark.filterwarnings("error")
def test_a_users_pass_reaches_the_table():
    elements = [*PROGRAM.circuit, neumark.BeamSplitter((4, 5), 0.4, 0.0), neumark.PhaseShifter(0, 1.0)]
    edited = replace(PROGRAM, circuit=neumark.Circuit.from_elements(7, elements))
    chip = drawn_chip(12, spreads=IDEAL_OPTICS)
    assert mixing_mzis(assert_exact(edited, chip, STATES)) == mixing_mzis(assert_exact(PROGRAM, chip, STATES)) + 1


def test_a_circuit_that_does_not_fit_is_lowered_again_with_a_notice():
    program, chip = neumark.compile(BB84_CUBED, layout="reck"), drawn_chip(8, spreads=IDEAL_OPTICS)
    with pytest.warns(neumark.Notice, match="reck circuit does not fit.*built a .* circuit for the same measurement"):
        assert assert_exact(program, chip, BB84_CUBED).inputs == tuple(range(8))


def test_the_notice_names_ports_on_which_the_own_circuit_fits(recwarn):
    chip = drawn_chip(7, spreads=IDEAL_OPTICS)
    with pytest.warns(neumark.Notice, match=r"try inputs=\[6, 5, 4, 3\]"):
        backends.make_table(PROGRAM, chip)
    assert mixing_mzis(assert_exact(PROGRAM, chip, STATES, inputs=[6, 5, 4, 3])) == PROGRAM.circuit.beam_splitters
    assert not recwarn


def test_ports_may_be_arrays():
    table = backends.make_table(PROGRAM, inputs=np.array([1, 2, 3, 4]), outputs=np.array([7, 0, 2, 3]))
    assert (table.inputs, table.outcomes[7]) == ((1, 2, 3, 4), 0)


def test_a_stuck_heater_is_not_asked_to_be_calibrated(recwarn):
    chip = drawn_chip(8)
    stuck = replace(backends.blank_chip(8).heaters[-1], stuck_phase_rad=1.0)
    backends.make_table(PROGRAM, replace(chip, heaters=(*chip.heaters[:-1], stuck)))
    assert not [notice for notice in recwarn if "calibrate" in str(notice.message)]


def test_a_limit_on_the_total_power_holds():
    chip = drawn_chip(7, spreads=IDEAL_OPTICS)
    total = sum(setting.power_mw for setting in backends.make_table(PROGRAM, chip).settings)
    assert_exact(PROGRAM, replace(chip, max_total_power_mw=1.01 * total), STATES)
    with pytest.raises(ValueError, match="max_total_power_mw"):
        backends.make_table(PROGRAM, replace(chip, max_total_power_mw=total / 3))


def test_a_table_knows_the_chip_that_it_was_made_for():
    chip = drawn_chip(7)
    table = backends.make_table(PROGRAM, chip)
    assert why_stale(table.settings, with_heaters(chip, max_drive=1.6), table) is None
    assert "misses its phase" in why_stale(table.settings, with_heaters(chip, rad_per_mw=2.52), table)
    assert "couplers" in why_stale(table.settings, replace(chip, mzis=drawn_chip(7, seed=1).mzis), table)
