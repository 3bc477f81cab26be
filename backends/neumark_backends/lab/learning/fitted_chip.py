"""Write a fitted model as an ordinary chip, as it was at the end of the readings.

The model has a phase and crosstalk on every waveguide segment. Carried through the mesh, those of bare segments become
offsets and crosstalk of the heaters, exactly. Only a loop of waveguides with no heater needs a fixed phase of its own.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from neumark.for_backends import Mask, Real, squared, wrap
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.detection import Background, Readout
from neumark_backends.chip.model.elements import Coupler, Element, Loss, Phase, ratio_of_error
from neumark_backends.chip.model.heater import Crosstalk, Heater, Tilt
from neumark_backends.chip.model.optics import ChipOptics
from neumark_backends.chip.model.segments import Segments
from neumark_backends.chip.model.shorthand import as_mzis
from neumark_backends.lab.learning.evaluation import Evaluation
from neumark_backends.lab.learning.noise import watched_infidelity
from neumark_backends.lab.learning.refinement import Fit
from neumark_backends.lab.learning.series import Series
from neumark_backends.progress import progress

# Crosstalk below this share of a heater's own effect is left out: all of it together costs no infidelity of 1e-7.
_NEGLIGIBLE = 2e-6
_DECIMALS, _ROUNDING = 9, 1e-7
# A curvature is kept below this share of the one that would turn the phase back within the heater's range.
_MOST_CURVATURE = 0.9


def fitted_chip(fit: Fit, series: Series) -> Chip:
    model, design, changes = fit.model, fit.model.chip, fit.model.changes(fit.x)
    series = series.at_the_end()
    evaluation, last = Evaluation(model, fit.x, series), series.trends[:, 0]
    optics = model.optics(changes)

    # For each segment, its phase at no power, and its radians per mW: of all heaters together, and of each.
    rates = changes["response"] * design.rates
    tilt = changes["tilt"][:, 0] * (model.to_total * design.rates).max()
    static = changes["phase"] @ last + _sign_changes(optics, model.segments)
    static -= rates @ model.mean_powers + tilt * (model.mean_powers @ design.working)
    own = model.heater_segments, np.arange(len(design.heaters))
    curvatures = changes["curvature"][:, 0] * design.rates**2
    heaters = tuple(map(_refitted, design.plain_heaters, rates[own], curvatures, model.mean_powers))
    rates[own] = 0
    is_heated = np.isin(np.arange(len(model.segments)), model.heater_segments[design.working])
    added = model.segments.gauge_fixed(np.column_stack([static, tilt, rates * design.working]), is_heated)

    elements, phase_names = _elements(design, model.segments, optics, np.abs(added).max(axis=1) > _ROUNDING, heaters)
    output_loss_db = changes["output loss"] @ last + _losses(design, model.segments, optics)[2]
    chip = replace(
        design,
        mzis=(),
        **_with_phases(design, elements, heaters, {name: added[segment] for segment, name in phase_names.items()}),
        input_loss_db=_input_losses(evaluation),
        output_loss_db=_from_lowest(output_loss_db, design.output_loss_db),
        ground_ohm=_ground_ohm(design, changes["ground"].item()),
        background=_background(fit, evaluation),
        readout=_readout(fit, changes, series),
    )
    return as_mzis(chip, [mzi.name for mzi in design.mzis])


def writing_error(chip: Chip, fit: Fit, settings: Series) -> float:
    """The infidelity between the fit and the chip, computed as for any chip from a file."""
    entering = np.eye(chip.ports)[:, settings.inputs]
    amplitudes = chip.optics.propagate(chip.phases(chip.powers(settings.drives.T).T), entering.astype(complex))
    written = chip.detected(squared(amplitudes), entering)
    fitted = Evaluation(fit.model, fit.x, settings).powers + steady_stray_light(fit, settings)
    written *= fitted.sum(axis=0) / written.sum(axis=0)
    return float(watched_infidelity(fitted, written, settings.trusted).mean())


def steady_stray_light(fit: Fit, series: Series) -> Real:
    """A row a port. Levels that are all raised may be dark or stray light. We assume the worse, but in raw counts."""
    levels = fit.model.changes(fit.x)["dark"]
    are_raised = levels[series.watched].mean() > levels[series.watched].std()
    are_raw_counts = series.counts and not series.dark.any()
    return np.asarray(levels.clip(0) * (are_raised and not are_raw_counts))


def _refitted(heater: Heater, added_rate: float, added_curvature: float, mean_power: float) -> Heater:
    """With more phase, by the first and the second power of P − mean_power. The caller has the first's offset."""
    if heater.stuck_phase_rad is not None:
        return heater
    slope = heater.rad_per_mw + added_rate + 2 * heater.rad_per_mw2 * mean_power
    distances = np.maximum([heater.power(heater.max_drive) - mean_power, mean_power], _ROUNDING)
    falling, rising = _MOST_CURVATURE / (2 * distances)
    curvature = slope * float(np.clip((heater.rad_per_mw2 + added_curvature) / slope, -falling, rising))
    offset = heater.phase_offset_rad + (curvature - heater.rad_per_mw2) * mean_power**2
    return replace(
        heater, rad_per_mw=slope - 2 * curvature * mean_power, rad_per_mw2=curvature, phase_offset_rad=offset
    )


def _sign_changes(optics: ChipOptics, segments: Segments) -> Real:
    """A coupler whose angle has left the first quadrant equals one within it, with a phase of π on some of its arms."""
    angles, phases = np.pi / 4 + optics.errors, np.zeros(len(segments))
    stays, crosses = np.cos(angles) < 0, np.sin(angles) < 0
    np.add.at(phases, segments.of_site[optics.entrances[1]], np.pi * (stays ^ crosses))
    phases[optics.ports :] += np.pi * np.column_stack([stays, crosses]).ravel()
    return phases


def _losses(design: Chip, segments: Segments, optics: ChipOptics) -> tuple[Real, Real, Real]:
    """The same light with no gain anywhere: the dB of each coupler, of each segment, and of each output port.

    Light shows only differences of losses. So where a fit has gain, it moves on through the next coupler.
    """
    in_sites = optics.site_loss_db.copy()
    in_sites[0] -= design.input_loss_db or 0.0
    in_sites[-1] -= design.output_loss_db or 0.0
    in_segments, in_couplers = np.bincount(segments.of_site, in_sites.ravel()), optics.coupler_loss_db.copy()
    for coupler in range(len(in_couplers)):
        entering, leaving = segments.ends == coupler, segments.starts == coupler
        gain = min(in_segments[entering].min(), 0.0)
        in_segments[entering] -= gain
        in_segments[leaving] += in_couplers[coupler] + gain
        in_couplers[coupler] = max(in_segments[leaving].min(), 0.0)
        in_segments[leaving] -= in_couplers[coupler]
    last = segments.of_site[-design.ports :]
    at_outputs = in_segments[last] + (design.output_loss_db or 0.0)
    in_segments[last] = 0
    return in_couplers.round(_DECIMALS), np.asarray(in_segments.round(_DECIMALS), float), np.asarray(at_outputs, float)


def _elements(
    design: Chip, segments: Segments, optics: ChipOptics, has_phase: Mask, heaters: tuple[Heater, ...]
) -> tuple[list[Element], dict[int, str]]:
    """The fitted couplers and losses, and for each segment that needs a phase, the name of the one that takes it."""
    named = [
        (phase.heater or phase.name, segments.of_site[site])
        for phase, site in zip(design.phase_elements, optics.shifter_sites, strict=True)
    ]
    working = {heater.name for heater in heaters if heater.stuck_phase_rad is None}
    phase_names = {segment: name for name, segment in sorted(named, key=lambda pair: pair[0] in working) if name}
    taken = {name for name, _ in named}
    in_couplers, in_segments, _ = _losses(design, segments, optics)

    def along(segment: int, mode: int) -> Iterator[Element]:
        if in_segments[segment] > _ROUNDING:
            yield Loss(mode, in_segments[segment])
        if has_phase[segment] and segment not in phase_names:
            phase_names[segment] = f"waveguide {segment}"
            while phase_names[segment] in taken:
                phase_names[segment] += "'"
            yield Phase(mode, phase_rad=0.0, name=phase_names[segment])

    elements = [element for port in range(design.ports) for element in along(port, port)]
    couplers = itertools.count()
    for part in design.parts:
        if isinstance(part, Phase):
            elements.append(part)
        elif isinstance(part, Coupler):
            number = next(couplers)
            elements.append(Coupler(part.modes, ratio_of_error(optics.errors[number]), in_couplers[number]))
            for segment, mode in enumerate(part.modes, design.ports + 2 * number):
                elements += along(segment, mode)
    return elements, phase_names


def _with_phases(
    design: Chip, elements: list[Element], heaters: tuple[Heater, ...], added: dict[str, Real]
) -> dict[str, Any]:
    """The keys of the chip, once each named phase has got its offset, its tilt and its crosstalk from each heater."""
    least = _NEGLIGIBLE * np.abs(design.rates).min()
    tilt = {entry.target: entry.rad_per_mw for entry in design.tilt}
    strengths = {(entry.source, entry.target): entry.rad_per_mw for entry in design.crosstalk}
    for target, (_, of_all, *of_each) in progress.each("writing the crosstalk onto phase", added.items()):
        tilt[target] = tilt.get(target, 0.0) + of_all
        for source, strength in zip(design.heater_index, of_each, strict=True):
            strengths[source, target] = strengths.get((source, target), 0.0) + strength

    def shifted(phase: float | None, name: str | None) -> float | None:
        return phase if phase is None or name not in added else float(wrap(phase + added[name][0]))

    heaters = tuple(
        replace(
            heater,
            rad_per_mw=heater.rad_per_mw + strengths.pop((heater.name, heater.name), 0.0),
            phase_offset_rad=shifted(heater.phase_offset_rad, heater.name) or 0.0,
            stuck_phase_rad=shifted(heater.stuck_phase_rad, heater.name),
        )
        for heater in heaters
    )
    return {
        "heaters": heaters,
        "elements": tuple(
            replace(e, phase_rad=shifted(e.phase_rad, e.name)) if isinstance(e, Phase) else e for e in elements
        ),
        "crosstalk": tuple(
            Crosstalk(*pair, round(value, _DECIMALS)) for pair, value in strengths.items() if abs(value) > least
        ),
        "tilt": tuple(Tilt(name, value) for name, value in tilt.items() if abs(value) * len(heaters) > least),
    }


def _ground_ohm(design: Chip, added: float) -> float | None:
    """The model's parameter acts on the currents as they were, which the added resistance itself lowers."""
    before = design.ground_ohm or 0.0
    conductance = np.sum(design.wiring.feels_ground / design.wiring.resistors.ohm)
    share = added / (1 + before * conductance)
    return float(max(before + share, 0.0) / (1 - share * conductance)) or None


def _input_losses(evaluation: Evaluation) -> tuple[float, ...]:
    """If the laser had the same power at every port. Those that were not lit keep the mean."""
    series, design = evaluation.series, evaluation.model.chip
    common_gain = np.exp(np.log(evaluation.gains).mean(axis=0))
    powers = evaluation.powers / common_gain * series.monitor
    measured, predicted = (
        np.bincount(series.inputs, (series.trusted * light).sum(axis=0)) for light in (evaluation.corrected, powers)
    )
    lit = np.flatnonzero(measured > 0)
    added = 10 * np.log10(predicted[lit] / measured[lit])
    losses_db = np.array(design.input_loss_db or [0.0] * design.ports)
    losses_db[lit] += added - added.mean()
    return _from_lowest(losses_db, design.input_loss_db)


def _from_lowest(losses_db: Real, designed: tuple[float, ...]) -> tuple[float, ...]:
    """Light shows only differences between the ports' losses, so each side keeps its lowest loss from the design."""
    return tuple((losses_db - losses_db.min() + min(designed, default=0.0)).clip(0, 100).round(_DECIMALS).tolist())


def _background(fit: Fit, evaluation: Evaluation) -> Background | None:
    """An input that was not lit keeps what it had, or else gets the mean stray light."""
    series, ports, before = evaluation.series, fit.model.chip.ports, fit.model.chip.background or Background()
    totals = evaluation.coherent.sum(axis=0)
    light = evaluation.stray * totals + steady_stray_light(fit, series)
    lit = {port: series.inputs == port for port in np.unique(series.inputs)}
    rows = np.array([light[:, chosen].sum(axis=1) / totals[chosen].sum() for chosen in lit.values()])
    stray = np.broadcast_to(before.stray or rows.mean(), (ports, ports)).copy()
    stray[list(lit)] = rows

    def shares(matrix: Real) -> tuple[tuple[float, ...], ...]:
        matrix = matrix.astype(float).clip(0, 1).round(_DECIMALS)
        return tuple(map(tuple, matrix.tolist())) if matrix.any() else ()

    background = Background(shares(stray), shares(evaluation.quantities["leakage"].T))
    return background if background != Background() else None


def _readout(fit: Fit, changes: dict[str, Real], series: Series) -> Readout | None:
    dark = (changes["dark"] - steady_stray_light(fit, series))[:, 0] * series.unit
    compression = changes["compression"][:, 0] / series.unit
    readout = Readout(tuple(dark) if dark.any() else (), tuple(compression) if compression.any() else ())
    return readout if readout != Readout() else None
