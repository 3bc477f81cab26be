"""Re-tuning at scale: its factored Jacobian against finite differences, its ways for large jobs, and its limit."""

from dataclasses import replace

import numpy as np
import pytest

import neumark
import neumark_backends as backends
from neumark_backends.chip.tuning import optimisers, search
from neumark_backends.chip.tuning.goals import goals
from neumark_backends.chip.tuning.residuals import DampedInverse, Factors, Jacobian
from support import (
    IDEAL_OPTICS,
    assert_exact,
    checked_table,
    chip_transfer,
    distinct_states,
    drawn_chip,
    gaussian,
    rates,
)

STATES = distinct_states(4)
PROGRAM = neumark.compile(STATES)
COUPLERS_ALONE = backends.Spreads(0.02, 0, 0, 0)


@pytest.mark.parametrize("strategy", ["optimal", "equal", "min-error", "square-root"])
@pytest.mark.parametrize(("ports", "phases"), [(7, 10), (7, 42), (13, 150)])
def test_the_factored_jacobian_is_that_of_the_independent_model(strategy, ports, phases):
    chip, rng = drawn_chip(ports), np.random.default_rng(0)
    goal = next(goals(neumark.discriminate(STATES, strategy=strategy), ports))
    x, entering = rng.uniform(0, 2 * np.pi, len(chip.heaters)), np.eye(ports, 4) @ goal.kets.T

    def residuals(x):
        transfer = chip_transfer(chip, {(h.mzi, h.role): phase for h, phase in zip(chip.heaters, x, strict=True)})
        return goal.residuals(transfer @ entering).values

    def derivative(k, h=1e-6):
        return (residuals(x + h * np.eye(len(x))[k]) - residuals(x - h * np.eye(len(x))[k])) / (2 * h)

    shifters, sites = np.empty(len(x)), chip.optics.shifter_sites[chip.heater_shifters[:phases]]
    shifters[chip.heater_shifters] = x
    trace = chip.optics.trace(chip.optics.site_phases(shifters), entering)
    jacobian = Jacobian(goal.residuals(trace.output), Factors.of(trace, np.arange(goal.rows), sites))
    dense = np.column_stack([jacobian.times(step) for step in np.eye(phases)])
    for k in rng.choice(phases, 5, replace=False):
        assert dense[:, k] == pytest.approx(derivative(k), abs=1e-7)

    weights, gradient = rng.normal(size=len(dense)), rng.normal(size=phases)
    assert jacobian.transposed_times(weights) == pytest.approx(weights @ dense)
    damped = dense @ dense.T + 0.1 * np.eye(len(dense))
    for factors, error in ((jacobian.factors, 1e-9), (jacobian.factors.in_single_precision(), 1e-3)):
        inverse = DampedInverse(jacobian, jacobian.gram(factors), 0.1)
        assert inverse.step(weights) == pytest.approx(np.linalg.solve(damped, weights) @ dense, abs=error)
        assert inverse.weights(gradient) == pytest.approx(np.linalg.solve(damped, dense @ gradient), abs=error)


def test_one_setting_gives_the_light_and_the_derivatives_of_a_batch_of_like_settings():
    optics, light = drawn_chip(6, "reck").optics, gaussian(0, 6, 3)
    phases = np.random.default_rng(0).uniform(0, 6, (optics.site_loss_db.size, 1))
    one, batch = (optics.trace(phases.repeat(count, axis=1), light).adjoint(light.conj()) for count in (1, 3))
    assert one.before == pytest.approx(batch.before)
    assert one.after == pytest.approx(batch.after)


@pytest.mark.parametrize("spreads", [backends.Spreads(), COUPLERS_ALONE])
def test_the_ways_of_a_large_job_meet_the_aims_on_a_small_chip(monkeypatch, spreads):
    program, chip = neumark.compile(states := distinct_states(4)), drawn_chip(8, spreads=spreads)
    thorough = rates(checked_table(program, chip, states)[1])[0]
    for name in ("_MANY_PHASES", "_MANY_RESIDUALS", "_SLOW_RESIDUALS"):
        monkeypatch.setattr(optimisers, name, 0)
    right, wrong = rates(checked_table(program, chip, states)[1])
    assert wrong < 1e-12 * right
    assert right > 0.97 * thorough


def test_a_slow_job_starts_from_the_circuit_that_spreads_the_light():
    """The program's own circuit has many MZIs near cross, and from there tuning is slow and loses success."""
    states = distinct_states(20) + 3 * np.eye(20)
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    program = neumark.compile(states)
    right, wrong = rates(checked_table(program, drawn_chip(40, spreads=COUPLERS_ALONE), states)[1])
    assert wrong < 1e-12 * right
    assert right > 0.99 * program.measurement.total_success


@pytest.mark.parametrize(
    ("residuals", "phases", "is_refused"),
    [(2 * 48 * 47, 96 * 95, False), (2 * 64 * 63, 128 * 127, True), (2 * 8 * 7, 256 * 255, False)],
)
def test_the_limit_lies_between_96_and_128_full_ports(residuals, phases, is_refused):
    assert (optimisers.Effort(residuals, phases).operations > search.MOST_OPERATIONS) == is_refused


@pytest.mark.parametrize("limit", ["MOST_OPERATIONS", "MOST_AMPLITUDES"])
def test_too_large_a_job_is_refused_only_if_it_needs_retuning(monkeypatch, limit):
    monkeypatch.setattr(search, limit, 100)
    chip = drawn_chip(12)
    for work in (backends.make_table, backends.prepare_tables, backends.study_tolerance):
        with pytest.raises(ValueError, match=r"on 12 ports is beyond what we have measured.*fewer states"):
            work(PROGRAM, chip)
    assert checked_table(PROGRAM, chip, STATES, retune=False)[0].untuned is None
    assert_exact(PROGRAM, drawn_chip(12, spreads=IDEAL_OPTICS), STATES)


def test_a_fallback_that_is_too_large_is_left_out(monkeypatch):
    program, chip = neumark.compile(STATES, strategy="min-error"), drawn_chip(4)
    chip = replace(chip, heaters=tuple(replace(h, stuck_phase_rad=1.0) for h in chip.heaters[:-1]) + chip.heaters[-1:])
    monkeypatch.setattr(search, "_why_too_large", lambda goal, *_: "too large" if goal.count > 1 else None)
    with pytest.warns(neumark.Notice, match="could not reach the ideal statistics"):
        checked_table(program, chip, STATES)


def test_a_measurement_that_passes_most_directions_whole_is_tuned_from_an_attenuated_one():
    """With equal overlaps, only one direction gives inconclusive light, and from that circuit the search stalls."""
    states = np.linalg.cholesky(0.7 * np.eye(10) + 0.3)
    chip = drawn_chip(20, spreads=backends.Spreads(0.02, 0.05, 0))
    right, wrong = rates(checked_table(neumark.compile(states), chip, states)[1])
    assert wrong < 1e-15 * right
    assert right > 0.99 * 0.7 * 10 ** (-0.005 * 20)


def test_a_unitary_with_no_exact_setting_gets_the_nearest_from_one_start(caplog):
    """One MZI with these couplers sends at most cos²(0.2) of the light across."""
    chip = drawn_chip(2, spreads=IDEAL_OPTICS)
    chip = replace(chip, mzis=(replace(chip.mzis[0], coupler_errors=(0.1, 0.1)),))
    with caplog.at_level("INFO"), pytest.warns(neumark.Notice, match="as close as we found"):
        table = backends.make_table(neumark.compile_unitary(np.eye(2)[::-1]), chip, inputs=[0, 1])
    assert table.predicted.deviation == pytest.approx(np.sin(0.2) ** 2, rel=1e-3)
    assert "start 1" in caplog.text and "start 2" not in caplog.text


def test_the_ascent_leaves_a_shallow_valley():
    """Each state's amplitude at its own detector is least at x = 0, and three times as large at x = 10π."""
    goal, own = next(goals(PROGRAM.measurement, 4)), np.eye(4, dtype=complex)

    def evaluate(x):
        amplitudes, slopes = own * (2 - np.cos(x / 10)) / 3, own * np.sin(x / 10) / 30
        return optimisers.Iterate(goal, x, amplitudes, lambda: Factors(slopes, own))

    best = optimisers.maximise(evaluate, evaluate(np.full(4, 0.05)))
    assert np.allclose(best.amplitudes, own, atol=1e-2)
