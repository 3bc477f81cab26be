"""Tables that make the states of an experiment just as it does, and project them onto each other."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares

from neumark import Program
from neumark.errors import InputError, notify
from neumark.for_backends import Index, Mask, Real, ascending_order, squared
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.table.prediction import heaters_that_matter, through_each_heater
from neumark_backends.chip.table.runs import Run, in_order
from neumark_backends.chip.table.table import Projection, Table, chip_settings, drives_of, fingerprint, why_any_stale
from neumark_backends.chip.tuning.powers import drive_values, lowest_powers, out_of_reach, reach_error
from neumark_backends.progress import progress

_BRIGHT_SHARE = 0.01  # of the light that the detectors see of some ket, at a port that the experiment uses
# A heater stays this far inside its range, since its neighbours' heat will change.
_MARGIN_RAD = 0.2
# Each start moves the phases further from those of the experiment.
_NUDGES_RAD = np.geomspace(0.05, 3, 24)
# The share of the light that may go astray: where the search ends, and where the user hears of it.
_ALIGNED, _POORLY_ALIGNED = 1e-5, 1e-3
# Light at an unused port is merely lost. That counts against the part of a ket that tells it from the other one.
_WEIGHT_OF_LOSS = 0.1
_NOTABLE_CORRECTION = 0.05  # of an overlap. The losses of a usual mesh make about half of this.
_MOST_STEPS, _LEAST_GAIN = 60, 1e-3


def overlap_tables(program: Program, chip: Chip, tables: Sequence[Table]) -> tuple[Table, ...]:
    """Make tables that measure the overlap of each pair of states on the chip.

    The heaters that make a state keep their phases, and so do all before them. The others send one of the states to a
    single detector. Another state's share of the light at that detector is then the square of their overlap. Nothing
    is sent to any instrument.

    Parameters
    ----------
    program : Program
        The states and their measurement.
    chip : Chip
        The chip that the `tables` belong to.
    tables : sequence of Table
        The experiment, from `prepare_tables` or `trim`.

    Returns
    -------
    tuple of Table
        A table for each state and each state to project onto, itself included. `save_tables` writes them, the command
        ``neumark measure`` runs them, and `measured_overlaps` reads the result.

    Raises
    ------
    InputError
        If the tables are not the prepared ones of this program and this chip, or a phase is out of reach.
    """
    tables = in_order(program, tables)
    if not (prepared := tables[0].prepared):
        raise InputError("only states that the chip makes can be compared; make tables with `neumark table --prepare`")
    run = Run.of(program, chip, tables)
    if reason := why_any_stale(tables, chip):
        raise InputError(reason, remedies=["give the chip file that the tables were made for"])
    is_held, cut = _preparing_part(chip, [chip.heater_index[name] for name in prepared.heaters])
    states = chip.optics.trace(chip.optics.site_phases(run.phases), run.light).leaving[cut, np.arange(chip.ports)]
    states /= np.linalg.norm(states, axis=0)
    overlaps, facets = np.abs(states.conj().T @ states).clip(0, 1), 10 ** (-chip.optics.site_loss_db[-1] / 10)
    seen = run.coherent * chip.watched[:, None]
    is_used = (seen > _BRIGHT_SHARE * seen.sum(axis=0)).any(axis=1)
    transmissions, inputs, made = is_used * facets * run.gains, tables[0].inputs, []
    heater_powers = chip.powers(drives_of(tables, chip))
    for onto in progress.each("projecting onto state", range(len(tables))):
        port, drives = _projecting(run, heater_powers, overlaps[onto], onto, chip.working & ~is_held, is_used)
        phases = chip.phases(chip.powers(drives).T)
        powers = squared(chip.optics.propagate(phases, run.light)) * (is_used / facets)[:, None]
        shares = powers[port] / powers.sum(axis=0)
        if shares[onto] < 1 - _POORLY_ALIGNED:
            notify(f"only {shares[onto]:.1%} of state {onto} can reach one detector, which widens its error bars")
        if (correction := np.abs(np.sqrt(shares) - overlaps[onto]).max()) > _NOTABLE_CORRECTION:
            notify(
                f"lost light moves an overlap with state {onto} by {correction:.2f}, and only the chip's model "
                "corrects that; more detectors would help"
            )
        outcomes = tuple(0 if other == port else None for other in range(chip.ports))
        for ket, share in enumerate(shares):
            chip.check_total_power(chip.powers(drives[ket]))
            projection = Projection(ket, onto, port, overlaps[ket, onto], share, tuple(transmissions))
            settings, mark = chip_settings(chip, phases[:, ket], drives[ket]), fingerprint(chip, inputs, phases[:, ket])
            made.append(Table(inputs, (0.0,), outcomes, settings, fingerprint=mark, projection=projection))
    return tuple(made)


def _preparing_part(chip: Chip, making: list[int]) -> tuple[Mask, Index]:
    """The heaters that light passes up to the last of those `making` a state, and each waveguide's layer after it."""
    optics = chip.optics
    layers, modes = np.divmod(optics.shifter_sites[chip.heater_shifters], chip.ports)
    last_held, cut = np.full(chip.ports, -1), np.zeros(chip.ports, dtype=np.intp)
    np.maximum.at(last_held, modes[making], layers[making])
    for upper, stage in zip(optics.upper[::-1], optics.stages[::-1], strict=True):
        pair = [upper, upper + 1]
        if stage < last_held[pair].max():
            last_held[pair], cut[pair] = last_held[pair].clip(stage), cut[pair].clip(stage + 1)
    return layers <= last_held[modes], np.maximum(cut, last_held)


def _projecting(run: Run, powers: Real, overlaps: Real, onto: int, is_free: Mask, is_used: Mask) -> tuple[int, Real]:
    """A port for all the light of the ket `onto`, and a row of drives for each ket. The rest stays on the used ports.

    `powers` has a row for each table of the experiment, and `overlaps` has that of each ket with this one.
    """
    chip, rng, found = run.chip, np.random.default_rng(onto), []
    rates, ends = chip.rates[is_free], np.array([-powers.min(axis=0), chip.max_powers - powers.max(axis=0)])
    # Heat can only be added, so tables that share a phase on different branches leave it less room.
    down, up = np.sort(rates * ends[:, is_free], axis=0)
    low = down + _MARGIN_RAD
    high = np.maximum(up - _MARGIN_RAD, low + _MARGIN_RAD)
    brightest_first = [port for port in ascending_order(-run.coherent[:, onto]).tolist() if is_used[port]]
    of_loss = _WEIGHT_OF_LOSS / np.sqrt(1 - overlaps**2).clip(_WEIGHT_OF_LOSS)
    of_loss[onto] = _WEIGHT_OF_LOSS
    for nudge, port in zip(_NUDGES_RAD, itertools.cycle(brightest_first)):
        weights = np.outer(~is_used, of_loss)
        weights[is_used & (np.arange(chip.ports) != port), onto] = 1
        start = np.clip(nudge * rng.normal(size=len(low)), low, high)
        phases, astray = _nulled(run, weights, is_free, start, (low, high))
        needed = lowest_powers(chip, phases, chip.working)
        is_short = out_of_reach(chip, needed).any(axis=1) & heaters_that_matter(chip, phases, run.light)
        found.append((bool(is_short.any()), astray, port, needed))
        if not is_short.any() and astray < _ALIGNED:
            break
    is_out_of_reach, _, port, needed = min(found, key=lambda one: one[:2])
    if is_out_of_reach:
        raise reach_error(chip, needed)
    return port, drive_values(chip, needed.T.clip(0))


def _nulled(run: Run, weights: Real, is_free: Mask, start: Real, bounds: tuple[Real, Real]) -> tuple[Real, float]:
    """The phases that best null the amplitudes that have `weights`, and the weighted share of light that is left."""
    chip, is_dark, scale = run.chip, weights > 0, weights / np.sqrt(run.coherent.sum(axis=0))

    def moved(steps: Real) -> Real:
        phases = run.phases.copy()
        phases[chip.heater_shifters[is_free]] += steps[:, None]
        return phases

    def residuals(steps: Real) -> Real:
        amplitudes = (chip.optics.propagate(moved(steps), run.light) * scale)[is_dark]
        return np.concatenate([amplitudes.real, amplitudes.imag])

    def jacobian(steps: Real) -> Real:
        derivatives = 1j * (through_each_heater(chip, moved(steps), run.light)[1] * scale)[is_free][:, is_dark]
        return np.hstack([derivatives.real, derivatives.imag]).T

    steps = start
    if len(start):
        steps = least_squares(residuals, start, jacobian, bounds, ftol=_LEAST_GAIN, max_nfev=_MOST_STEPS).x
    return moved(steps), float((residuals(steps) ** 2).sum())
