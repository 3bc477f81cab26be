"""Sending a table, and switching a chip off."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from neumark.errors import CheckError, InputError, notify, quoted
from neumark.for_backends import Option, Remedy
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.meshes import placeholders
from neumark_backends.chip.table.table import Setting, Table, matched_settings, why_stale
from neumark_backends.lab.instruments.heaters import Heaters, Wiring
from neumark_backends.lab.instruments.limits import MEASURED_FACTOR, Drives, checked_drives
from neumark_backends.lab.instruments.source import Command, Source
from neumark_backends.progress import progress


def table_drives(table: Table | Sequence[Setting], chip: Chip, *, allow_stale: bool = False) -> dict[int, float]:
    """{channel: mA or V} of a table or its settings, if it is within the chip's limits and was made for that chip."""
    whole = table if isinstance(table, Table) else None
    settings = matched_settings(table.settings if isinstance(table, Table) else table, chip)
    if any(setting.drive is None for setting in settings):
        raise InputError("this table has phases but no drive values", remedies=["make it with `neumark table --chip`"])
    chip.check_calibrated()
    drives = checked_drives(chip, {setting.channel: setting.drive or 0.0 for setting in settings})
    if reason := why_stale(settings, chip, whole):
        if not allow_stale:
            raise InputError(
                f"the table was made for another calibration: {reason}",
                remedies=["make it again", Remedy("give {} to use it as it is", Option("allow_stale", True))],
            )
        notify(f"the table was made for another calibration: {reason}")
    if blank := placeholders(chip):
        notify(f"the chip file has only placeholder values for heater {quoted(blank, 3)}, so phases will be wrong")
    if whole:
        whole.warn_of_input_phases()
    return drives


def send(
    settings: Table | Sequence[Setting], chip: Chip, source: Source | Sequence[Wiring], *, allow_stale: bool = False
) -> list[Command]:
    """Set every heater from a table, read it back, and leave it on.

    **The heaters stay on** after this returns, and after Python ends, until you call `switch_off`. The drives are
    checked against the chip's limits before anything connects. docs/instruments.md gives all the safety rules. They
    have been tried only on emulators.

    Parameters
    ----------
    settings : Table or sequence of Setting
        A table that was made for this chip, or its `settings`. Give the whole table if you can. Only that shows a
        change in the chip's couplers or losses, and reminds you of input phases that your light source must add.
    chip : Chip
        The chip, whose `max_drive` for each heater and `max_total_power_mw` are enforced.
    source : QontrolSource or ScpiSource
        The source that drives the heaters. Its other channels are left alone.
    allow_stale : bool, default False
        Whether to send a table that was made for another calibration, with a notice. The limits still hold.

    Returns
    -------
    list of Command
        An entry for each `channel`, in rising order. It has the name of the `heater`, the `value` that it got, and the
        `reading` that came back, both in mA or V.

    Raises
    ------
    InputError
        If the table or the source does not suit the chip, or another command is using the source. Nothing has been
        set, so **heaters that were on stay on**.
    CheckError
        After a device's error, a wrong reading, a time-out or Ctrl-C. Every channel of the chip is then zero, except
        for any that could not be reached. The message names those, and you must switch their source off by hand.

    Examples
    --------
    This sends a table to emulated modules. For a real chip, use the chip from `learn` or `calibrated_chip`.

    >>> import neumark
    >>> import neumark_backends as backends
    >>> chip = backends.load_chip("examples/lab/design.toml")
    >>> table = backends.make_table(neumark.compile([[1, 0], [0.6, 0.8]]), chip)
    >>> with backends.QontrolEmulator(chip) as emulator:
    ...     source = backends.QontrolSource(emulator.port)
    ...     sent = backends.send(table, chip, source)
    ...     zeroed = backends.switch_off(chip, source)
    >>> len(sent), len(zeroed)
    (16, 16)
    >>> all(abs(channel.reading - channel.value) < 0.001 for channel in sent)
    True
    """
    with sending(table_drives(settings, chip, allow_stale=allow_stale), chip, source) as sent:
        return sent


@contextmanager
def sending(
    drives: Drives, chip: Chip, source: Source | Sequence[Wiring], *, dry_run: bool = False
) -> Iterator[list[Command]]:
    """A block in which to tell the user that the heaters are on. If that fails, they are switched off."""
    heaters = Heaters(chip, source)
    with ExitStack() as guarded:
        if dry_run:
            heaters.accept(drives)
        else:
            guarded.enter_context(heaters.connected(drives))
            guarded.enter_context(heaters.guard.watch())
            heaters.leave_on(drives)
            if odd := [o.heater.name for o in heaters.outputs if o.misfit(o.read_back, MEASURED_FACTOR)]:
                notify(
                    f"the resistance of heater {quoted(odd)} is over {MEASURED_FACTOR - 1:.0%} from the chip file's, "
                    "so ITS PHASE WILL BE WRONG unless the chip was learnt with that value; check the channels"
                )
        yield [output.command(drives[output.heater.channel], output.heater.channel) for output in heaters.outputs]


def switch_off(chip: Chip, source: Source | Sequence[Wiring]) -> list[int]:
    """Set every channel of the chip to zero, and read it back.

    Ctrl-C does not interrupt this. If another command is using the source, it is stopped first.

    Parameters
    ----------
    chip : Chip
        The chip, which need not be calibrated. Only the channel and the kind of drive of each heater matter.
    source : QontrolSource or ScpiSource
        The source that drives the heaters. Its other channels are left alone.

    Returns
    -------
    list of int
        The channels that are now zero, which are all those of the chip.

    Raises
    ------
    CheckError
        If a channel could not be reached. The message names it, and all others are zero. **It may still be on**, so
        switch the source off by hand.
    InputError
        If no source could be opened as you described it. Nothing was zeroed, so **the heaters may still be on**.
    """
    heaters = Heaters(chip, source)
    # With no drives, so that one wrong channel keeps no other on.
    with heaters.opened({}, take_over=True) as failures, progress.stage(f"switching off {len(chip.heaters)} channels"):
        zeroed = heaters.guard.try_to_zero()
    if zeroed.missed:
        is_bad_input = failures and not zeroed.reached and all(isinstance(f, InputError) for f in failures)
        causes = list(map(str, failures)) or [zeroed.why or "some channels are on no source"]
        raise (InputError if is_bad_input else CheckError)("; ".join([*causes, str(zeroed)]))
    return list(zeroed.reached)
