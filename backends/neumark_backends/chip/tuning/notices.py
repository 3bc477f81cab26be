"""What a user must hear about a table: whose circuit it holds, and which aims it misses."""

import itertools
from collections.abc import Sequence

import numpy as np

from neumark import Program
from neumark.errors import notify, quoted
from neumark.for_backends import Mask, Option, Remedy
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.learnt import Learnt
from neumark_backends.chip.model.meshes import placeholders, recognise_mesh
from neumark_backends.chip.table.prediction import Prediction, heaters_that_matter
from neumark_backends.chip.table.runs import Run
from neumark_backends.chip.table.table import Table
from neumark_backends.chip.tuning.optimisers import Iterate
from neumark_backends.chip.tuning.placement import own_circuit_inputs
from neumark_backends.chip.tuning.powers import is_short, ranges_rad
from neumark_backends.chip.tuning.search import SUCCESS_AIM
from neumark_backends.chip.tuning.working_point import WorkingPoint

# The aims for the share of wrong verdicts of an unambiguous measurement. The second is for a learnt chip.
_WRONG_AIM, _LEARNT_WRONG_AIM = 1e-6, 1e-4
_IDEAL_STATISTICS = 1e-6
_NOTABLE_INFIDELITY = 1e-4
# A drive may exceed the largest one that was measured by this factor.
_SAFE_EXTRAPOLATION = 1.1


def report(program: Program, point: WorkingPoint, tables: Sequence[Table], iterate: Iterate | None) -> None:
    """All the notices of a point's tables. The `iterate` is where re-tuning ended, if it ran."""
    chip, table, run = point.chip, tables[0], Run.of(program, point.chip, tables)
    predicted = table.predicted or run.predict()
    if blank := placeholders(chip):
        notify(f"the chip file has only placeholder values for heater {quoted(blank, 3)}; calibrate before you send")
    of_circuit(program, point, table)
    table.warn_of_input_phases()
    if (worst := point.fidelities.min()) < 1 - _NOTABLE_INFIDELITY:
        notify(f"this chip makes the states only to a fidelity of {worst:.5f}; another lit port may do better")
    if iterate:
        _of_retuning(program, chip, iterate, predicted)
    _of_drives(chip, tables)
    if chip.learnt:
        _of_the_unseen(chip, chip.learnt, table, heaters_that_matter(chip, run.phases, run.light))
    aim = _LEARNT_WRONG_AIM if chip.learnt else _WRONG_AIM
    if program.strategy.is_unambiguous and (share := predicted.wrong_share or 0.0) > aim:
        cause = _main_cause(run, predicted, iterate is not None)
        notify(f"a share of {share:.1e} of the verdicts will be wrong, which misses the aim of {aim:g}; {cause}")


def of_circuit(program: Program, point: WorkingPoint, table: Table) -> None:
    chip, placement = point.chip, point.placement
    has_other_basis = point.maker and placement.measurement.ensemble is not program.ensemble
    if has_other_basis:
        notify(
            f"the chip makes the states in another basis, on {len(placement.inputs)} paths, to save ports or to suit "
            "its couplers, heaters and detectors; their overlaps and the statistics are the same"
        )
    if placement.blocks is None or (chip.lone_couplers and table.untuned):
        is_irregular = not point.maker and recognise_mesh(chip) == "custom"
        why = "this chip is irregular" if is_irregular else "no circuit that we know ends at these detectors"
        notify(f"{why}, so we optimised its phases numerically, and reached {_reached(program, table)}")
    elif placement.lowered_as and point.maker and not has_other_basis:
        notify(
            f"the program's {program.layout} circuit does not fit between the MZIs that make the states and the "
            "detectors, so we built another circuit for the same measurement"
        )
    elif placement.lowered_as and not point.maker:
        ports, remedies = own_circuit_inputs(program, chip), []
        if ports is not None and not np.array_equal(ports, placement.inputs):
            remedies.append(Remedy("for the program's own, try {}", Option("inputs", ports.tolist())))
        notify(
            f"the program's {program.layout} circuit does not fit these ports of the chip or its heaters, so we "
            f"built a {placement.lowered_as} circuit for the same measurement",
            remedies=remedies,
        )


def _of_retuning(program: Program, chip: Chip, iterate: Iterate, predicted: Prediction) -> None:
    shortfall, is_unambiguous = iterate.goal.shortfall, program.strategy.is_unambiguous
    if not iterate.is_met and not is_unambiguous:
        shortfall = f"{shortfall or 'could not reach the ideal statistics'}, so the table comes as close as we found"
    # A fallback that ends at the ideal statistics has kept its promise. One of equal or least success allows no loss.
    lost = 1 - min(map(sum, predicted.probabilities)) if is_unambiguous else 0.0
    if shortfall and max(predicted.deviation, lost) > _IDEAL_STATISTICS:
        notify(f"on this chip we {shortfall}")
    aim = SUCCESS_AIM * program.measurement.total_success * chip.optics.full_depth_transmission
    if is_unambiguous and (predicted.success or 0.0) < aim:
        notify(
            f"re-tuning reached a success of {predicted.success:.4g}, which misses the aim of {aim:.4g} "
            f"({SUCCESS_AIM:.0%} of the ideal, times the transmission of a full-depth path)",
            remedies=[Remedy("other {} or more ports may help", Option("inputs"))],
        )


def _main_cause(run: Run, predicted: Prediction, is_retuned: bool) -> str:
    chip, budget = run.chip, predicted.budget or run.budget()
    if budget:
        cause, share, remedy = max(budget.rows(), key=lambda row: row[1])
        if share > budget.settings:
            return f"most come from {cause}. To lower it: {remedy}"
    if not is_retuned and not (chip.optics.is_ideal and chip.working.all()):
        return "the likely cause is that re-tuning is off"
    if (short := is_short(chip)).any():
        return f"the likely cause is that heaters reach only {ranges_rad(chip)[short].min() / np.pi:.2f}π"
    return "the likely cause is too few spare ports or strong heaters, or a success near the limit of precision"


def _of_drives(chip: Chip, tables: Sequence[Table]) -> None:
    beyond = []
    for number, heater in enumerate(chip.heaters):
        swept_to = (heater.fit or {}).get("swept_to")
        drive = max(table.settings[number].drive or 0.0 for table in tables)
        if isinstance(swept_to, float) and drive > _SAFE_EXTRAPOLATION * swept_to:
            beyond.append(heater.name)
    if beyond:
        notify(f"heater {quoted(beyond)} is driven well beyond its sweeps, so its phase is a guess; sweep it further")


def _of_the_unseen(chip: Chip, learnt: Learnt, table: Table, matters: Mask) -> None:
    if len(table.inputs) > 1:
        notify(
            "THE PHASES BETWEEN THE INPUTS WERE NOT SEEN when this chip was learnt, one port at a time, and the "
            "prediction takes them to be right",
            remedies=[
                "align them yourself",
                Remedy("make the states on the chip with {}", Option("prepare", python="`prepare_tables`")),
            ],
        )
    if unlit := [port for port in table.inputs if port not in learnt.inputs]:
        notify(
            f"input {quoted(unlit)} was not lit when the chip was learnt, so the table is a guess; learn with it lit"
        )
    used = [heater.name for heater in itertools.compress(chip.heaters, matters)]
    if unseen := [name for name in used if name in learnt.unseen_heaters]:
        notify(f"the table relies on heater {quoted(unseen)}, whose phase was not seen when the chip was learnt")
    if dead := [port for port in learnt.dead_detectors if port < chip.ports and table.outcomes[port] is not None]:
        notify(
            f"a verdict needs output {quoted(dead)}, whose detector was dead when the chip was learnt; mend it first"
        )


def _reached(program: Program, table: Table) -> str:
    predicted = table.predicted or Prediction([])
    if predicted.success is None:
        return f"statistics within {predicted.deviation:.2g} of the ideal"
    return (
        f"a success of {predicted.success:.4g} (ideally {program.measurement.total_success:.4g}), with a share of "
        f"{predicted.wrong_share:.1e} of the verdicts wrong"
    )
