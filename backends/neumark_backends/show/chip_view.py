"""What a notebook shows of a chip: first what its user must know, and then its heaters."""

from collections import Counter
from collections.abc import Iterator, Sequence

from neumark.for_backends import counted, html_table, spans
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import PLACEHOLDER, Heater
from neumark_backends.chip.model.learnt import Learnt

# Heaters are listed in this order, so that a long table is not cut before the broken ones.
_CONDITIONS = ("flagged", "stuck", "placeholder", "")
_COLUMNS = ("heater", "channel", "max drive", "resistance (Ω)", "rad/mW", "offset (rad)", "condition")


def chip_html(chip: Chip) -> str:
    title, heaters = repr(chip).strip("<>"), chip.heaters
    notes = [*_warnings(heaters), *_of_learning(chip.learnt)]
    if chip.max_total_power_mw is not None:
        notes.append(f"All heaters together may get {chip.max_total_power_mw:g} mW.")
    if chip.detectors is not None:
        notes.append(f"Outputs with a detector: {spans(chip.detectors)}.")
    if chip.ground_ohm:
        notes.append(f"The heaters share a ground of {chip.ground_ohm:.2g} Ω.")
    in_order = sorted(heaters, key=lambda heater: _CONDITIONS.index(_condition(heater)))
    heading = "Heaters" if in_order == list(heaters) else "Heaters, starting with those that need attention"
    return html_table(title, [], [], 0, notes) + html_table(heading, _COLUMNS, map(_row, in_order), len(heaters))


def _condition(heater: Heater) -> str:
    """Marking a heater as stuck settles its flag, as in `Chip.check_calibrated`."""
    if heater.stuck_phase_rad is not None:
        return "stuck"
    return "flagged" if heater.flag else "placeholder" if heater.is_placeholder else ""


def _row(heater: Heater) -> list[object]:
    condition = _condition(heater)
    detail = {"flagged": f": {heater.flag}", "stuck": f" at {heater.stuck_phase_rad or 0:z.6g} rad"}.get(condition, "")
    calibration = heater.resistance_ohm, heater.rad_per_mw, heater.phase_offset_rad
    return [heater.name, heater.channel, f"{heater.max_drive:g} {heater.unit}", *calibration, condition + detail]


def _warnings(heaters: Sequence[Heater]) -> Iterator[str]:
    counts = Counter(map(_condition, heaters))
    if unset := sum(heater.max_drive == PLACEHOLDER["max_drive"] for heater in heaters):
        yield f"THE LIMIT max_drive IS A PLACEHOLDER for {counted(unset, 'heater')}. A wrong limit can burn the chip."
    if blank := counts["placeholder"]:
        yield f"The calibration is a placeholder for {counted(blank, 'heater')}, so the phases will be wrong."
    if flagged := counts["flagged"]:
        yield f"THE CALIBRATION FAILED for {counted(flagged, 'flagged heater')}, so no table can be made or sent."
    if stuck := counts["stuck"]:
        yield f"The chip has {counted(stuck, 'stuck heater')}, which Neumark never drives."


def _of_learning(learnt: Learnt | None) -> Iterator[str]:
    if learnt is None:
        yield "This chip has not been learnt."
        return
    yield (
        f"This chip was learnt from {counted(learnt.readings, 'reading')}, with an expected infidelity of "
        f"{learnt.infidelity:.2g}. Lit inputs: {spans(learnt.inputs)}. The phases between the inputs are unknown."
    )
    if learnt.unseen_heaters:
        yield f"The readings did not show {counted(len(learnt.unseen_heaters), 'heater')}; see learnt.unseen_heaters."
    if learnt.dead_detectors:
        yield f"Outputs with a dead detector: {spans(learnt.dead_detectors)}."
