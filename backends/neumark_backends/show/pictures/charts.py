"""Charts of a measurement's statistics: its verdicts, their scatter over many chips, and its error beside the least."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from neumark import Program
from neumark.for_backends import probability
from neumark_backends.show.pictures.picture import BLUE, FAINT, INK, ORANGE, PLAIN, Picture, shown

if TYPE_CHECKING:
    from neumark_backends.chip.prediction.tolerance import ToleranceStudy
    from neumark_backends.lab.checking.check import CountsCheck

_MOST_WITH_NUMBERS, _MOST_WITH_NAMES = 12, 40
_LEAST_SHARE = 1e-12  # on a logarithmic axis


def draw_verdicts(program: Program, probabilities: ArrayLike | None = None) -> Picture:
    """Draw the probability of each verdict for each state, as a coloured matrix.

    Parameters
    ----------
    program : Program
        The compiled measurement, which gives the names of the states and the verdicts.
    probabilities : array_like of float, shape (states, verdicts + 1), optional
        A row for each state and a column for each verdict, with the inconclusive result last. They may come from
        `simulate_experiment`, for example. By default they are the program's own.

    Returns
    -------
    Picture
        A matplotlib figure, which notebooks show inline. Its ``save(path)`` writes SVG, PNG or PDF.
    """
    table = np.asarray(program.probabilities if probabilities is None else probabilities)
    rows, columns = table.shape
    cell = min(0.62, 8 / max(rows, columns))
    picture = Picture(figsize=(2.6 + cell * columns, 1.7 + cell * rows), layout="constrained")
    axes = picture.add_subplot(xlabel="Verdict", ylabel="Prepared state")
    top = table.max() or 1.0
    picture.colorbar(axes.imshow(table, cmap="Blues", vmin=0, vmax=top, aspect="auto"), label="Probability")
    if max(rows, columns) <= _MOST_WITH_NAMES:
        verdicts = [*(shown(label, 20) for label in program.labels), "inconclusive"]
        axes.set_xticks(range(columns), verdicts, rotation=45, ha="right", rotation_mode="anchor", fontsize=9, **PLAIN)
        axes.set_yticks(range(rows), [shown(label, 20) for label in program.ensemble.labels], fontsize=9, **PLAIN)
    for (row, column), value in np.ndenumerate(table) if max(rows, columns) <= _MOST_WITH_NUMBERS else ():
        text = probability(value, ".3f" if value >= 0.01 else ".1e")
        axes.text(column, row, text, ha="center", va="center", fontsize=8, color="white" if value > 0.6 * top else INK)
    return picture


def draw_tolerance(study: "ToleranceStudy") -> Picture:
    """Draw how the share of wrong verdicts and the success are distributed over the chips of a study.

    Each curve gives the share of the chips below a value, with or without re-tuning. Dashed lines mark the limits for
    passing, and the legend gives the yields.

    Parameters
    ----------
    study : ToleranceStudy
        The result of `study_tolerance`.

    Returns
    -------
    Picture
        A matplotlib figure, which notebooks show inline. Its ``save(path)`` writes SVG, PNG or PDF.
    """
    picture = Picture(figsize=(8, 3.3), layout="constrained")
    wrong, success = picture.subplots(1, 2, sharey=True)
    for (name, chips), colour in zip(study.populations.items(), (ORANGE, BLUE), strict=True):
        label = f"{name.capitalize()}: yield {chips.passed.value:.0%}"
        wrong.ecdf(np.maximum(chips.wrong_share, _LEAST_SHARE), color=colour, lw=2, label=label)
        success.ecdf(chips.success, color=colour, lw=2)
    wrong.axvline(max(study.max_wrong, _LEAST_SHARE), color=FAINT, ls="--", lw=1, label="Limit")
    if study.min_success:
        success.axvline(study.min_success, color=FAINT, ls="--", lw=1)
    clipped = f" (at least {_LEAST_SHARE:g} shown)" if min(study.retuned.wrong_share) < _LEAST_SHARE else ""
    wrong.set(xscale="log", xlabel=f"Share of verdicts that are wrong{clipped}")
    wrong.set(ylabel=f"Share of {study.noun}s below this")
    success.set(xlabel="Success for each photon sent")
    success.locator_params(axis="x", nbins=4)  # a narrow range has long numbers
    picture.legend(loc="outside upper center", ncols=3, frameon=False)
    return picture


def draw_tradeoff(check: "CountsCheck", curve: Sequence[tuple[float, float]]) -> Picture:
    """The `curve` has pairs of an inconclusive rate and its least error."""
    picture = Picture(figsize=(5.6, 3.7), layout="constrained")
    axes = picture.add_subplot(xlabel="Inconclusive rate", ylabel="Error rate", xlim=(0, 1))
    inconclusive, errors = zip(*curve, strict=True)
    axes.plot(inconclusive, errors, color=INK, lw=1.3, label="Least possible error")
    axes.fill_between(inconclusive, errors, color=FAINT, alpha=0.15, lw=0, label="Impossible for these states")

    design = check.program.measurement
    marks = [("Best that always answers", 0.0, errors[0], "s"), ("Design", design.inconclusive, design.error, "D")]
    if check.projective_success is not None:
        marks.append(("Best projective, never wrong", 1 - check.projective_success, 0.0, "^"))
    for label, across, up, marker in marks:
        axes.plot(across, up, marker, color=INK, mfc="white", ms=6, label=label, clip_on=False, zorder=3)
    for (name, rates), colour in zip(check.fair_rates.items(), (BLUE, ORANGE), strict=False):
        x, y = rates["inconclusive"], rates["wrong"]
        axes.plot(x.value, y.value, "o", color=colour, ms=5, label=f"Measured, {name}", clip_on=False, zorder=4)
        axes.plot([x.low, x.high], [y.value] * 2, [x.value] * 2, [y.low, y.high], color=colour, zorder=4)
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=8.5)
    return picture
