"""Look for the mistakes that no fit can mend: heaters on each other's channels, and a design with the wrong cell."""

from dataclasses import replace

import numpy as np

from neumark.errors import quoted
from neumark.for_backends import Real
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.elements import Coupler, Element, Phase
from neumark_backends.chip.model.meshes import cell_elements
from neumark_backends.chip.model.segments import PORT, Segments
from neumark_backends.choices import CELLS
from neumark_backends.lab.learning import basin
from neumark_backends.lab.learning.model import Model
from neumark_backends.lab.learning.refinement import Fit, refine
from neumark_backends.lab.learning.scans import fringe_affinities, scan_heaters
from neumark_backends.lab.learning.start import Start, with_heaters_moved
from neumark_backends.progress import progress

_MOST_SWAPS, _PAIRS_TRIED = 4, 3
# One swap among several must cut the infidelity by the first factor, and a whole explanation by the second.
_PROMISING, _CONVINCING = 1.3, 2.5


def mix_up(start: Start, fit: Fit | None) -> str | None:
    """What to tell the user, if other designs explain the readings clearly better, when all are fitted alike."""
    ours = basin.distance(fit.model, fit.x, start.series) if fit else start.distance
    distances = {}
    for explanation in (_swapped_channels, _wrong_cell):
        other, words = explanation(start)
        if other.is_near and other.distance * _PROMISING < start.distance:
            theirs = refine(Fit.at(other.model, other.x, other.series), other.series)
            distances[words] = basin.distance(theirs.model, theirs.x, other.series)
    # On a small chip, two mistakes may give the same light.
    limit = min(ours / _CONVINCING, _CONVINCING * min(distances.values(), default=0))
    return "; or else ".join(words for words, distance in distances.items() if distance < limit) or None


@progress.stage("looking for swapped channels")
def _swapped_channels(start: Start) -> tuple[Start, str]:
    sources = np.arange(len(start.model.chip.heaters))
    for _ in range(_MOST_SWAPS):
        if (found := _best_swap(start)) is None:
            break
        start, pair = found
        sources[pair] = sources[pair[::-1]]
        if start.is_good:
            break
    moved, names = np.flatnonzero(sources != np.arange(len(sources))), list(start.model.chip.heater_index)
    pairs = "; ".join(f"{names[number]!r} follows the drive of {names[sources[number]]!r}" for number in moved)
    return start, (
        f"the channels of heater {quoted(names[number] for number in moved)} seem to be swapped ({pairs}); correct "
        "the 'channel' of each in the design, and exchange their columns in the readings"
    )


def _best_swap(start: Start) -> tuple[Start, list[int]] | None:
    """Of the likeliest pairs, the one whose exchange helps most, and where the search then ends."""
    model, series = start.model, start.series
    # The start has bent its couplers and rates to make up for the swap, and is better off without that.
    x = np.zeros(model.size)
    x[model.slices["static"]] = start.x[model.slices["static"]]
    x[model.slices["rate"]] = start.usual_factor - 1 if start.is_near else 0
    best, best_pair = start.searched(x), []
    needed = best.distance / _PROMISING
    for pair in _likeliest_pairs(scan_heaters(model, best.x, series).affinities, fringe_affinities(model, series)):
        order = np.arange(len(series.drives))
        order[pair] = pair[::-1]
        swapped = replace(series.with_drives(model.chip, series.drives[order]), previous=series.previous[order])
        tried = replace(start, series=swapped).searched(x)
        if tried.distance < best.distance:
            best, best_pair = tried, pair
        if best.is_good:
            break
    return (with_heaters_moved(best), best_pair) if best.distance < needed else None


def _likeliest_pairs(in_fit: Real, in_fringes: Real) -> list[list[int]]:
    """Those that follow each other's drives by either affinity, and the most suspect that are listed side by side."""
    mutual = in_fit + in_fit.T
    suspicion = mutual.max(axis=1)
    side_by_side = np.diag(np.diag(mutual, 1) + suspicion[:-1] + suspicion[1:], 1)
    beyond_own = in_fringes - np.diag(in_fringes)[:, None] - np.diag(in_fringes) / 2

    pairs = []
    for scores in (np.maximum(beyond_own, beyond_own.T), mutual, side_by_side):
        candidates = np.triu_indices(len(scores), 1)
        pairs += np.transpose(candidates)[np.argsort(-scores[candidates])[:_PAIRS_TRIED]].tolist()
    return [pair for number, pair in enumerate(pairs) if pair not in pairs[:number]]


@progress.stage("trying other cells")
def _wrong_cell(start: Start) -> tuple[Start, str]:
    """The best fit with the heaters of every MZI placed otherwise."""
    design, best, best_cell = start.model.chip, start, ""
    for cell in CELLS:
        if (chip := _with_cell(design, cell)) is None or chip.parts == design.parts:
            continue
        other = replace(start, model=Model(chip, start.series))
        found = with_heaters_moved(other.searched_afresh(np.zeros(other.model.size)))
        # A heater on the other arm acts much like one with a falling phase, which is not what the design says.
        if found.distance < best.distance and (found.factors > 0).all():
            best, best_cell = found, cell
    return best, (
        f"the design seems to have the wrong cell: the readings fit a mesh of {best_cell!r} cells far better; check "
        "the chip's layout, and see `neumark chip --cell`"
    )


def _with_cell(design: Chip, cell: str) -> Chip | None:
    """The design with every MZI's two heaters placed as in this cell. None if a heater belongs to no MZI."""
    couplers = [element for element in design.parts if isinstance(element, Coupler)]
    elements: list[Element] = []
    for mzi, names in zip(design.interferometers, _heaters_by_mzi(design), strict=True):
        own_couplers = (couplers[number] for number in mzi.couplers)
        for element in cell_elements(cell, "", mzi.upper):
            if isinstance(element, Coupler):
                elements.append(next(own_couplers))
            elif isinstance(element, Phase):
                chosen = names[:1] if element.heater in ("_theta", "_upper") else names[1:2]
                elements += [Phase(element.mode, name) for name in chosen]
    if design.lone_couplers or sum(isinstance(element, Phase) for element in elements) != len(design.heaters):
        return None
    heaters = design.plain_heaters
    return replace(design, mzis=(), elements=tuple(elements), heaters=heaters, crosstalk=(), tilt=())


def _heaters_by_mzi(design: Chip) -> list[list[str]]:
    """Those in its arms, and then those on its inputs or, if the chip has heaters at its outputs, on its outputs."""
    segments = Segments.of(design.optics)
    on_segment = segments.of_site[design.optics.shifter_sites[design.heater_shifters]]
    starts, ends, names = segments.starts[on_segment], segments.ends[on_segment], list(design.heater_index)
    are_last = (ends == PORT).any()
    found = []
    for first, second in (mzi.couplers for mzi in design.interferometers):
        outside = starts == second if are_last else ends == first
        found.append([names[number] for chosen in (starts == first, outside) for number in np.flatnonzero(chosen)])
    return found
