"""A table of settings, the light that it gives on a chip, and whether it was made for that chip."""

from collections.abc import Sequence

import numpy as np

from neumark import Program
from neumark.errors import InputError, notify, quoted
from neumark.for_backends import Complex, Real, check_ports, squared, superpositions, wrap
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.table.prediction import Prediction, expected_powers, prediction
from neumark_backends.progress import progress
from neumark_backends.records import Name, Number, Record, Share, Whole, record

# An error of 0.01 rad on one heater makes about 1e-5 of the verdicts wrong. A spreadsheet's rounding stays below it.
_MOST_PHASE_CHANGE_RAD = 0.01
# A change of the optics that moves an output amplitude by this much does the same.
_MOST_AMPLITUDE_CHANGE = 0.003


@record
class Setting(Record):
    """One heater's values. For an ideal mesh there is only the phase."""

    heater: Name
    channel: Whole
    phase_rad: Number
    power_mw: Number | None = None
    drive: Number | None = None
    unit: Name | None = None
    mzi: Name | None = None
    modes: tuple[Whole, ...] | None = None
    role: Name | None = None


@record
class Prepared(Record):
    """What a table with one input makes before it measures: the program's ket number `ket`, of the state `state`.

    A mixed state has a table for each of its kets, to be run for the share `weight` of its shots. `fidelity` says how
    near the coherent light should come to that ket, with a learnt chip's uncertainty. Only the `heaters` that make it
    differ in phase from table to table.
    """

    state: Whole
    label: Name
    ket: Whole
    weight: Share
    fidelity: Share
    heaters: tuple[Name, ...] = ()


@record
class Projection(Record):
    """A table that makes the program's ket number `ket`, and would send all of the ket `onto` to the `port`.

    By the chip's model, the two have the `overlap` as they leave the preparing part, and the port gets the `share` of
    the light. That is among the ports with `transmissions` above 0, once their light has been divided by those.
    """

    ket: Whole
    onto: Whole
    port: Whole
    overlap: Share
    share: Share
    transmissions: tuple[Number, ...]

    def __post_init__(self) -> None:
        if not (self.port < len(self.transmissions) and self.transmissions[self.port] > 0):
            raise InputError("the 'port' must have one of the 'transmissions'", remedies=["make the tables again"])

    @property
    def name(self) -> str:
        return f"overlap-{self.ket}-{self.onto}"


@record
class MeasuredLight(Record):
    """What `trim` found at each port in some `readings` under one table, as shares of all that the detectors saw.

    `errors` are the standard errors of the `shares`. `fit` is their part that the remaining errors of the chip's model
    explain. `dark_counts` is their part that the counters give without light, and is left out if nobody measured that.
    `gains` says how much more light each detector gave than the chip file has it, up to a common factor.
    """

    readings: Whole
    is_counted: bool
    shares: tuple[Share, ...]
    errors: tuple[Share, ...]
    fit: tuple[Number, ...]
    dark_counts: tuple[Share, ...] = ()
    gains: tuple[Number, ...] = ()


@record
class Table(Record):
    """The setting of every heater for one program on one chip, with the ports to use and the predicted results.

    Component k of a state enters the port ``inputs[k]``, after your light source has added the phase
    ``input_phases_rad[k]`` to it. A click at port m gives the verdict ``outcomes[m]``, and is inconclusive if there is
    none. A `prepared` table makes one state from one lit input. docs/formats.md explains every key.

    Attributes
    ----------
    inputs : tuple of int
        The chip's port for each component of a state, or the one lit port of a prepared table. Take the ports from the
        table, because those of the program may differ.
    input_phases_rad : tuple of float
        The phase that your light source must add at each of the `inputs`, in radians. All are 0 if the chip can set
        them itself. **Otherwise the verdicts will be wrong without them.**
    outcomes : tuple of int or None
        For each output port, the number of its verdict among the program's `labels`. None stands for inconclusive.
    settings : tuple of Setting
        For each `heater`, its `channel`, its `phase_rad`, its `power_mw`, and its `drive` in the `unit` mA or V. The
        last three are None in a table that was made without a chip.
    predicted : Prediction or None
        What the table should give for each photon sent in, so that losses lower it: the `probabilities` of the verdicts
        for each state, and the `success`. The `wrong_share` is the share of the verdicts that are wrong. These two are
        None if the verdicts name no states. The `deviation` is the largest difference from the program's probabilities,
        among the photons that arrive. For a learnt chip or a trimmed table, the `wrong_share_interval` is a 95%
        interval, and the `budget` splits that share by cause. A prepared table has the prediction of the whole
        experiment.
    untuned : Prediction or None
        What the phases of the ideal circuit would have given, if `make_table` re-tuned them.
    output_phases_rad : tuple of float or None
        For a program from a unitary, the phases to add after the chip to make that unitary exact, in radians.
    fingerprint : tuple of float or None
        The sizes of the output amplitudes for a fixed test input. They tell whether a chip is the one that the table
        was made for.
    prepared : Prepared or None
        In a table from `prepare_tables`, the `state` that it makes, with its `label`, the number of the `ket`, its
        `weight` among that state's shots, the `fidelity`, and the `heaters` that make it.
    measured : MeasuredLight or None
        In a table from `trim`, the `shares` of the light that it measured at each port, and their `errors`. Predictions
        use them in place of the chip's model, as long as the table fits the chip file.
    projection : Projection or None
        In a table from `overlap_tables`, the `ket` that it makes, the ket `onto` which it projects, and the `port`.

    Notes
    -----
    You get a table from `make_table`, `prepare_tables` or `load_table`. It cannot be changed.
    """

    inputs: tuple[Whole, ...]
    input_phases_rad: tuple[Number, ...]
    outcomes: tuple[Whole | None, ...]
    settings: tuple[Setting, ...]
    predicted: Prediction | None = None
    untuned: Prediction | None = None
    output_phases_rad: tuple[Number, ...] | None = None
    fingerprint: tuple[Number, ...] | None = None
    prepared: Prepared | None = None
    measured: MeasuredLight | None = None
    projection: Projection | None = None

    def __post_init__(self) -> None:
        if light := self.measured:
            lists = light.shares, light.errors, light.fit, light.dark_counts or light.fit, light.gains or light.fit
            has_light = sum(light.shares) > sum(light.dark_counts) and all(gain > 0 for gain in light.gains)
            if {*map(len, lists)} != {len(self.outcomes)} or not has_light:
                raise InputError("'measured' must have a value for each port in each list, and some light; trim again")

    def warn_of_input_phases(self) -> None:
        if any(self.input_phases_rad):
            phases = ", ".join(f"{phase:.4f}" for phase in self.input_phases_rad)
            notify(f"THE SOURCE MUST ADD INPUT PHASES, because the chip lacks the heaters for them: {phases} rad")

    def check_fits(self, program: Program, chip: Chip) -> None:
        try:
            if len(self.input_phases_rad) != len(self.inputs):
                raise InputError("'input_phases_rad' must have an entry for each input")
            dimension = 1 if self.prepared else program.ensemble.dimension
            check_ports(self.inputs, self.outcomes, chip.ports, dimension, len(program.labels))
        except InputError as error:
            raise InputError(f"the table was not made for this program and this chip: {error}") from None

    def light(self, program: Program, chip: Chip) -> Complex:
        """What enters the chip: a row a port, a column a ket."""
        self.check_fits(program, chip)
        return entering_light(program, chip, self.inputs, None if self.prepared else self.input_phases_rad)

    def predict(self, program: Program, chip: Chip, phases: Real) -> Prediction:
        """By the chip's model alone, with these phases on it: a row a shifter, and perhaps a column a ket."""
        powers = expected_powers(chip, phases.reshape(len(phases), -1), self.light(program, chip))
        return prediction(program, self.outcomes, powers)

    def _repr_html_(self) -> str:
        from neumark_backends.show.table_view import table_html

        return table_html(self)


def entering_light(
    program: Program, chip: Chip, inputs: Sequence[int], input_phases: Sequence[float] | Real | None = None
) -> Complex:
    """A row a port, a column a ket. Without `input_phases`, the chip makes the kets itself from one lit input."""
    kets = program.ensemble.kets
    light = np.zeros((chip.ports, len(kets)), dtype=complex)
    if input_phases is None:
        light[inputs[0]] = np.linalg.norm(kets, axis=1)
    else:
        light[list(inputs)] = (kets * np.exp(1j * np.array(input_phases))).T
    return light


def chip_settings(chip: Chip, phases: Real, drives: Real | None = None) -> tuple[Setting, ...]:
    """A setting for each heater, from the phases and, unless the mesh is an ideal one, the drives."""
    modes = {mzi.name: mzi.modes for mzi in chip.mzis}
    settings, powers = [], None if drives is None else chip.powers(drives)
    for number, (heater, phase) in enumerate(
        zip(progress.each("heater", chip.heaters), wrap(phases[chip.heater_shifters]).tolist(), strict=True)
    ):
        power = drive = unit = None
        if drives is not None and powers is not None:
            power, drive, unit = float(powers[number]), float(drives[number]), heater.unit
        pair = modes.get(heater.mzi or "")
        settings.append(Setting(heater.name, heater.channel, phase, power, drive, unit, heater.mzi, pair, heater.role))
    return tuple(settings)


def drives_of(tables: Sequence[Table], chip: Chip) -> Real:
    """A row a table, a column for each of the chip's heaters."""
    return np.array([[setting.drive for setting in matched_settings(t.settings, chip)] for t in tables], dtype=float)


def matched_settings(settings: Sequence[Setting], chip: Chip) -> list[Setting]:
    """The setting of each of the chip's heaters, checked against its channel, its unit and its limit."""
    named = {setting.heater: setting for setting in settings}
    if len(named) < len(settings):
        raise InputError("the table sets a heater twice", remedies=["make it again with `neumark table`"])
    for names, fault in (
        (named.keys() - chip.heater_index.keys(), "sets the heater {}, which this chip lacks"),
        (chip.heater_index.keys() - named.keys(), "lacks the heater {} of this chip"),
    ):
        if names:
            raise InputError(f"the table {fault.format(quoted(sorted(names)))}; make it again for this chip")
    for heater in chip.heaters:
        setting = named[heater.name]
        if setting.drive is None:
            continue
        limit = min(heater.max_drive, chip.dac.full_scale if chip.dac else np.inf) * (heater.stuck_phase_rad is None)
        if (setting.channel, setting.unit) != (heater.channel, heater.unit):
            raise InputError(
                f"heater {heater.name!r} is on channel {setting.channel} in {setting.unit} in the table, but on "
                f"channel {heater.channel} in {heater.unit} in the chip file; make the table again for this chip"
            )
        if not 0 <= setting.drive <= limit:
            raise InputError(
                f"the table gives heater {heater.name!r} {setting.drive:g} {heater.unit}, outside its limits of 0 to "
                f"{limit:g} {heater.unit}; make the table again for this chip"
            )
    return [named[heater.name] for heater in chip.heaters]


def phases_under(settings: Sequence[Setting], chip: Chip) -> Real:
    """The chip's phases under these settings: from the drive values if there are any, as in the lab."""
    settings = matched_settings(settings, chip)
    drives = [setting.drive for setting in settings if setting.drive is not None]
    if len(drives) == len(settings):
        return chip.phases(chip.powers(drives))
    phases = chip.cold_phases.copy()
    phases[chip.heater_shifters[chip.working]] = np.array([setting.phase_rad for setting in settings])[chip.working]
    return phases


def fingerprint(chip: Chip, inputs: Sequence[int], phases: Real) -> tuple[float, ...]:
    """The size of the amplitude at each output, scaled to norm 1, when a fixed superposition enters the inputs."""
    light = np.zeros(chip.ports, dtype=complex)
    light[list(inputs)] = superpositions(len(inputs))[0]
    powers = squared(chip.optics.propagate(phases, light))
    return tuple(np.sqrt(powers / (powers.sum() or 1)).round(6).tolist())


def why_stale(settings: Sequence[Setting], chip: Chip, table: Table | None = None) -> str | None:
    """How these settings act otherwise on this chip than on the one that they were made for, or None if they do not.

    The settings show a change in the heaters. Only their whole `table` can show one in the couplers and losses.
    """
    recorded = np.array([setting.phase_rad for setting in matched_settings(settings, chip)])
    phases = phases_under(settings, chip)
    change = np.abs(np.angle(np.exp(1j * (phases[chip.heater_shifters] - recorded))))
    if change.max(initial=0) > _MOST_PHASE_CHANGE_RAD:
        name = chip.heaters[change.argmax()].name
        return f"on this chip, the table's drive misses its phase by {change.max():.2g} rad at heater {name!r}"
    if table is None or table.fingerprint is None:
        return None
    if len(table.fingerprint) != chip.ports or max(table.inputs, default=chip.ports) >= chip.ports:
        return f"the table is for a chip of {len(table.fingerprint)} ports, and this one has {chip.ports}"
    moved = np.abs(np.subtract(fingerprint(chip, table.inputs, phases), table.fingerprint))
    if moved.max() > _MOST_AMPLITUDE_CHANGE:
        return f"this chip's couplers, losses or fixed phases change the light at port {moved.argmax()}"
    return None


def why_any_stale(tables: Sequence[Table], chip: Chip) -> str | None:
    return next(filter(None, (why_stale(table.settings, chip, table) for table in tables)), None)
