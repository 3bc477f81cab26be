"""The fit's model and its algebra, against finite differences, dense linear algebra and the chip that is written."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import neumark_backends as backends
from neumark_backends.lab.data.readings import Readings
from neumark_backends.lab.learning.assessment import new_settings
from neumark_backends.lab.learning.evaluation import Evaluation, Weights
from neumark_backends.lab.learning.fitted_chip import fitted_chip, writing_error
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.posterior import Block, Posterior, inverse_root
from neumark_backends.lab.learning.refinement import Fit
from neumark_backends.lab.learning.series import Series
from neumark_backends.lab.learning.terms import UNKNOWN_CHIP
from support import ROOT, drawn_chip, gaussian, with_heaters

SAMPLE = ROOT / "tests/samples/chip-3.json"


def random_series(chip, count=24):
    rng = np.random.default_rng(0)
    drives, light = rng.random((count, len(chip.heaters))) * chip.max_drives, rng.random((count, chip.ports))
    light[:, ~chip.watched] = np.nan
    inputs, monitor = np.arange(count) // (count // 2), rng.uniform(0.9, 1.1, count)
    return Series.following(chip, Readings.of(chip, inputs, drives, light, monitor=monitor, run=inputs))


@pytest.mark.parametrize("term", UNKNOWN_CHIP)
def test_the_gradient_and_the_jacobian_match_finite_differences(term):
    series = random_series(chip := backends.load_chip(SAMPLE))
    model = Model(chip, series)
    weights = Weights(series.trusted * (1 + gaussian(0, 3, 24).real ** 2), np.full(24, 0.3))
    x = 0.1 * np.minimum(model.sigmas, 1) * gaussian(1, model.size).real
    step = np.zeros(model.size)
    step[model.slices[term]] = gaussian(2, len(model.terms[term].sizes)).real
    at = Evaluation(model, x, series)

    def residuals(evaluation):
        return evaluation.brightness(weights) * evaluation.powers - evaluation.corrected

    def change(step):
        """Of the residuals at the brightness of x, to first order."""
        up, down = (Evaluation(model, x + sign * step, series) for sign in (1, -1))
        return (at.brightness(weights) * (up.powers - down.powers) - up.corrected + down.corrected) / 2

    step *= 1e-3 * 1e-5 / np.abs(change(1e-5 * step)).max().clip(1e-7)
    weighted, moved = weights.values * residuals(at), change(step)
    slope = at.gradient(weighted * at.brightness(weights), -weighted, [term]) @ step
    assert slope == pytest.approx((weighted * moved).sum(), abs=0.005 * np.abs(weighted * moved).sum())

    # The brightness takes up the part of a change that lies along the powers, as far as the laser's steadiness allows.
    along, stiffness = ((weights.values * at.powers * other).sum(axis=0) for other in (moved, at.powers))
    left = (weights.values * moved**2).sum() - (along**2 / (stiffness + weights.laser)).sum()
    (jacobian,) = at.jacobian(weights, [term])
    assert np.sum((step[model.slices[term]] @ jacobian) ** 2) == pytest.approx(left, rel=0.02)


@pytest.mark.parametrize("cell", [None, "phi-first", "symmetric", "phi-last-lower"])
def test_any_fit_is_written_exactly(cell):
    """Also one with gain in its couplers and waveguides, and with couplers that have turned past a full crossing."""
    chip = (
        with_heaters(drawn_chip(4, cell=cell), drive="voltage", max_drive=2.0) if cell else backends.load_chip(SAMPLE)
    )
    series = random_series(chip)
    model = Model(chip, series)
    x = 0.3 * model.sigmas * gaussian(1, model.size).real
    x[model.slices["coupler error"]] *= 100
    x[model.slices["segment loss"]] *= 100
    for name, term in model.terms.items():
        if term.quantity in ("stray", "leakage", "ground"):
            x[model.slices[name]] = np.abs(x[model.slices[name]])
    x[model.slices["steady light"]] = x[model.slices["dark"]] = 0
    fit = Fit(model, x, x, model.sigmas)
    backends.save_chip(fitted_chip(fit, series), "chip.json")
    settings = new_settings(fit, series, np.random.default_rng(0))
    assert writing_error(backends.load_chip("chip.json"), fit, settings) < 1e-7
    assert writing_error(chip, fit, settings) > 1e-2


@pytest.mark.parametrize("size", [3, 256, 600])
def test_the_root_inverts_the_normal_matrix(size):
    jacobian = gaussian(0, 2 * size, size).real
    matrix = jacobian.T @ jacobian
    root = inverse_root(np.triu(matrix))
    assert np.allclose(root @ root.T @ matrix, np.eye(size), atol=1e-4)
    assert inverse_root(matrix - np.trace(matrix) / size * np.eye(size)) is None


def test_the_evidence_is_the_ratio_of_two_marginal_likelihoods():
    """A linear model with unit noise, in which the readings need "dark" but not "compression"."""
    model = Model(chip := backends.blank_chip(2), random_series(chip), {"static": 1.0, "dark": 2.0, "compression": 0.5})
    jacobian, sigmas = gaussian(0, 40, model.size).real, model.sigmas
    readings = jacobian[:, model.slices["dark"]] @ [2.0, -1.0] + gaussian(1, 40).real
    normal = jacobian.T @ jacobian
    x = np.linalg.solve(normal + np.diag(sigmas**-2), jacobian.T @ readings)

    def likelihood(up_to):
        spread = (jacobian * sigmas)[:, : model.slices[up_to].stop]
        return multivariate_normal.logpdf(readings, cov=np.eye(40) + spread @ spread.T)

    posterior = Posterior.of([Block(np.arange(model.size), normal)], sigmas)
    found = posterior.supported(model, x, {"dark": 6.0, "compression": 6.0}, positive=())
    assert found == pytest.approx({"dark": likelihood("dark") - likelihood("static")}, rel=1e-4)


def test_history_follows_the_clock_and_starts_afresh_in_each_run():
    chip, drives = backends.blank_chip(2), np.arange(1, 6)[:, None] * [0.1, 0.1]
    readings = Readings.of(chip, np.zeros(5, int), drives, np.ones((5, 2)), time=[2, 0, 1, 0, 1], run=[0, 0, 0, 1, 1])
    series = Series.following(chip, readings)
    assert np.array_equal(series.previous, series.powers[:, [2, 1, 1, 3, 3]])
    assert np.argsort(series.trends[1]).tolist() == [1, 2, 0, 3, 4]
    assert np.array_equal(series.at_the_end().trends[:, 0], series.trends[:, 4])
