"""What a table predicts, in the words that commands and notebooks share, and the rest that a notebook shows of it."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from neumark.for_backends import accuracy, detectors, html_table, probability, spans
from neumark_backends.chip.table.prediction import Prediction
from neumark_backends.chip.table.table import Table

_WORTH_A_LINE = 1e-3  # of the wrong verdicts


def predictions_in_words(table: Table) -> Iterator[str]:
    if table.untuned:
        yield f"Before re-tuning: {_in_words(table.untuned)}"
    if predicted := table.predicted:
        yield f"{'After' if table.untuned else 'In all'}: {_in_words(predicted)}"
        for cause, share, remedy in predicted.budget.rows() if predicted.budget else ():
            if share > _WORTH_A_LINE * (predicted.wrong_share or 0):
                yield f"  {probability(share, '.2g')} from {cause}. To lower it: {remedy}"
    if table.measured:
        yield "This rests on the light that `trim` measured, so it holds for light of that wavelength and spectrum"


def _in_words(prediction: Prediction) -> str:
    if prediction.success is None:
        return f"the statistics of arriving photons are within {accuracy(prediction.deviation, '.2g')} of the ideal"
    wrong = probability(prediction.wrong_share or 0, ".2g")
    if prediction.wrong_share_interval:
        low, high = (probability(end, ".2g") for end in prediction.wrong_share_interval)
        wrong += f" (95% interval {low} to {high})"
    return f"success {probability(prediction.success)}, share of wrong verdicts {wrong}"


def table_html(table: Table) -> str:
    has_drives = all(setting.drive is not None for setting in table.settings)
    summary = html_table("Table of heater settings", [], [], 0, _summary(table, has_drives))
    if made := table.prepared:
        row = [spans(table.inputs), made.label, made.weight, made.fidelity]
        inputs = html_table("The chip makes the state", ["lit port", "state", "weight", "fidelity"], [row], 1)
    else:
        inputs = _inputs_html(table.inputs, table.input_phases_rad)
    header = ["heater", "channel", "phase (rad)", *(["drive", "unit", "power (mW)"] if has_drives else [])]
    rows = ([s.heater, s.channel, s.phase_rad, s.drive, s.unit, s.power_mw][: len(header)] for s in table.settings)
    settings = html_table("Settings", header, rows, len(table.settings))
    return summary + inputs + _detectors_html(table.outcomes) + settings


def _summary(table: Table, has_drives: bool) -> Iterator[str]:
    if any(table.input_phases_rad):
        yield "THE SOURCE MUST ADD THE INPUT PHASES of input_phases_rad, or the verdicts will be wrong."
    whose = "all the prepared tables together" if table.prepared else "this table"
    if table.predicted:
        yield f"The prediction is for {whose}, and for each photon sent."
    yield from (f"{line}." for line in predictions_in_words(table))
    if any(table.output_phases_rad or ()):
        yield "The unitary is exact only with the phases of output_phases_rad added after the chip."
    if has_drives:
        yield f"The heaters take {sum(setting.power_mw or 0.0 for setting in table.settings):.4g} mW in all."
    else:
        yield "This table was made without a chip, so it has no drives and cannot be sent."


def _inputs_html(inputs: Sequence[int], phases: Sequence[float]) -> str:
    """A table from a file may have too few phases, which only its use would refuse."""
    rows = list(zip_longest(range(len(inputs)), inputs, phases, fillvalue="missing"))
    if not any(phases):
        return html_table("Inputs", ["component", "port"], (row[:2] for row in rows), len(rows))
    return html_table("Inputs", ["component", "port", "phase to add (rad)"], rows, len(rows))


def _detectors_html(outcomes: Sequence[int | None]) -> str:
    verdicts = sorted({verdict for verdict in outcomes if verdict is not None})
    rows = ((verdict, detectors(outcomes, verdict)) for verdict in verdicts)
    notes = [f"Inconclusive ports: {detectors(outcomes, None)}.", "Verdict k has the name program.labels[k]."]
    return html_table("Detectors", ["verdict", "port"], rows, len(verdicts), notes)
