"""What a user must hear about a table: whose circuit it holds, and which aims it misses."""

from collections.abc import Sequence

from neumark import Program
from neumark.errors import notify, quoted
from neumark_backends.chip.chip import Chip
from neumark_backends.chip.meshes import placeholders
from neumark_backends.tables.placement import Placement, own_circuit_inputs
from neumark_backends.tables.table import Prediction, Setting, Table

# The aims for an unambiguous measurement: the share of wrong verdicts, and the share of the ideal success.
WRONG_AIM = 1e-6
SUCCESS_AIM = 0.97
# A drive may exceed the largest one that was measured by this factor.
_SAFE_EXTRAPOLATION = 1.1


def of_placeholders(chip: Chip) -> None:
    if blank := placeholders(chip):
        notify(f"heater {quoted(blank, 3)} still has placeholder values; calibrate before you send this table")


def of_placement(program: Program, chip: Chip, placement: Placement, table: Table) -> None:
    if placement.blocks is None or (chip.lone_couplers and table.untuned):
        notify(
            f"this chip is irregular, so we optimised its phases numerically, and reached {_reached(program, table)}"
        )
    elif placement.lowered_as is not None:
        ports = own_circuit_inputs(program, chip)
        remedy = ""
        if ports is not None and ports.tolist() != placement.inputs.tolist():
            remedy = f"; for the program's own, try --inputs {','.join(map(str, ports))}"
        notify(
            f"the program's {program.layout} circuit does not fit these ports of the chip or its heaters, so we "
            f"lowered the same measurement again, as a {placement.lowered_as} circuit{remedy}"
        )


def of_retuning(program: Program, chip: Chip, shortfall: str, met: bool, predicted: Prediction) -> None:
    if not met and not program.strategy.is_unambiguous:
        shortfall = f"{shortfall or 'could not reach the ideal statistics'}, so the table comes as close as we found"
    if shortfall:
        notify(f"on this chip we {shortfall}")
    aim = SUCCESS_AIM * program.measurement.total_success * chip.optics.full_depth_transmission
    if program.strategy.is_unambiguous and (predicted.success or 0.0) < aim:
        notify(
            f"re-tuning reached a success of {predicted.success:.4g}, which misses the aim of {aim:.4g} "
            f"({SUCCESS_AIM:.0%} of the ideal, times the transmission of a full-depth path); other --inputs or "
            "more ports may help"
        )


def of_table(program: Program, chip: Chip, table: Table) -> None:
    table.warn_of_input_phases()
    of_drives(chip, table.settings)
    share = table.predicted and table.predicted.wrong_share
    if program.strategy.is_unambiguous and share and share > WRONG_AIM:
        causes = ["the DAC's steps"] * bool(chip.dac)
        if table.untuned or chip.lone_couplers:
            causes.append("too few spare ports or working heaters, or too short a heater range")
        elif not chip.optics.is_ideal or not chip.working.all():
            causes.append("that re-tuning is off")
        notify(
            f"a share of {share:.1e} of the verdicts will be wrong, which misses the aim of {WRONG_AIM:g}; "
            f"the likely cause is {', or '.join(causes) or 'too few MZIs, or a success near the limit of precision'}"
        )


def of_drives(chip: Chip, settings: Sequence[Setting]) -> None:
    beyond = []
    for heater, setting in zip(chip.heaters, settings, strict=True):
        swept_to = (heater.fit or {}).get("swept_to")
        if isinstance(swept_to, float) and (setting.drive or 0) > _SAFE_EXTRAPOLATION * swept_to:
            beyond.append(heater.name)
    if beyond:
        notify(f"heater {quoted(beyond)} is driven well beyond its sweeps, so its phase is a guess; sweep it further")


def _reached(program: Program, table: Table) -> str:
    predicted = table.predicted or Prediction([])
    if predicted.success is None:
        return f"statistics within {predicted.deviation:.2g} of the ideal"
    return (
        f"a success of {predicted.success:.4g} (ideally {program.measurement.total_success:.4g}), with a share of "
        f"{predicted.wrong_share:.1e} of the verdicts wrong"
    )
