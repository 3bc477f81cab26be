"""What to measure, to learn a chip: random settings of all heaters at once, each with one input lit."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from neumark.errors import InputError, notify, quoted
from neumark.for_backends import FilePath, Index, Option, Real, Remedy, check_limit, plain_name, write_csv
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.heater import PLACEHOLDER
from neumark_backends.chip.model.segments import Segments
from neumark_backends.chip.tuning.powers import drive_values
from neumark_backends.progress import progress

_READINGS_A_HEATER, FEWEST_READINGS = 10, 8
QUICK_SHARE = 0.3  # of the usual readings, which leaves less error than most benches have anyway
MOST_HEATERS = 1_056  # 32 ports, with a heater at each input and output as well
_MOST_DRIVES = 25_000_000
# Tables need one turn, and the design's rate is rough. More than this many turns would only warm the chip.
_MOST_TURNS = 1.4
# One reading in this many repeats the one before it, which shows the meters' noise apart from any misfit.
_REPEAT_EVERY = 30
# Under a limit on the total power, the mean reading takes this share of it, and none more than that share: the
# design's resistances are rough.
_MEAN_LOAD, _HIGHEST_LOAD = 0.7, 0.9
# The highest exponent of `_cooling`, and the spreads of its level and of its slopes along and across the chip.
_COOLEST, _COOLNESS_SPREADS = 8, (0.5, 1.2, 1.2)
_DECIMALS = 6
_RESERVED = re.compile(r"input|out_?\d+")


def plan_readings(
    design: Chip, path: FilePath, *, readings: int | None = None, inputs: Sequence[int] | None = None, seed: int = 0
) -> int:
    """Write a plan: the random settings at which to measure a chip, so that `learn` can fit it.

    Every drive is within the design's limits. You get a notice if a `max_drive` is still the placeholder of
    `blank_chip`. Nothing is sent to any instrument until you give the plan to `measure_plan`.

    Parameters
    ----------
    design : Chip
        The chip's layout, channels and limits, with rough values for the heaters.
    path : str or Path
        The CSV file to write. It has a row for each reading, with the lit port in the column ``input``, and a column
        for each heater with its drive in mA or V.
    readings : int, optional
        The number of readings in all. The default is ten for each heater, and more if fewer than half the outputs
        have a detector. Three for each heater often suffice.
    inputs : list of int, optional
        The input ports that you can light, by default all of them. One is enough. The rows of each port come together.
    seed : int, default 0
        Another seed gives other settings, to add to those that you have.

    Returns
    -------
    int
        The number of readings.

    Raises
    ------
    InputError
        If an input is no port of the chip, there are fewer readings than inputs, or `learn` could not fit this design.

    Examples
    --------
    >>> import neumark_backends as backends
    >>> design = backends.load_chip("examples/lab/design.toml")
    >>> backends.plan_readings(design, "plan.csv", inputs=[0])
    160
    """
    if unset := [heater.name for heater in design.heaters if heater.max_drive == PLACEHOLDER["max_drive"]]:
        notify(
            f"the 'max_drive' of heater {quoted(unset, 3)} is still the placeholder; set it before you run this plan"
        )
    if clashing := [heater.name for heater in design.heaters if _RESERVED.fullmatch(plain_name(heater.name))]:
        raise InputError(f"a plan needs the name {quoted(clashing)} for a column of its own; rename that heater")
    progress.step("choosing the settings")
    ports, drives = planned(design, readings, inputs, seed)
    if len(ports) < FEWEST_READINGS:
        notify(f"`learn` needs at least {FEWEST_READINGS} readings, so these {len(ports)} can only add to others")
    rows = (
        [port, *row] for port, row in zip(progress.each("writing row", ports.tolist()), drives.tolist(), strict=True)
    )
    write_csv(path, itertools.chain([["input", *design.heater_index]], rows))
    return len(ports)


def check_learnable(design: Chip) -> None:
    check_limit("the number of heaters to learn", len(design.heaters), MOST_HEATERS, "learn a part of the chip")
    if not (design.working.any() and len(design.optics.errors)):
        raise InputError("learning needs a working heater and a coupler; check the design")


def usual_readings(design: Chip) -> int:
    """More where fewer than half the outputs have a detector."""
    return round(_READINGS_A_HEATER * len(design.heaters) * max(design.ports / int(design.watched.sum()) / 2, 1))


def planned(design: Chip, readings: int | None, inputs: Sequence[int] | None, seed: int) -> tuple[Index, Real]:
    """The lit port of each reading, and a row of drives for each."""
    check_learnable(design)
    count = usual_readings(design) if readings is None else readings
    lit = list(range(design.ports)) if inputs is None else list(inputs)
    if not (lit and len(set(lit)) == len(lit) and set(lit) <= set(range(design.ports))):
        raise InputError(f"{Option('inputs')} needs different ports between 0 and {design.ports - 1}")
    if count < len(lit):
        raise InputError(f"a plan needs at least one reading for each of its {len(lit)} inputs")
    segments = Segments.of(design.optics)
    if not segments.reached_from(lit)[segments.of_site[-design.ports :]][design.watched].any():
        raise InputError(
            "no light from these inputs can reach a detector", remedies=[Remedy("light other {}", Option("inputs"))]
        )
    check_limit(
        "the number of drives in the plan",
        count * len(design.heaters),
        _MOST_DRIVES,
        Remedy("ask for fewer {}", Option("readings")),
    )

    ports = np.array(lit, dtype=np.intp)[np.arange(count) * len(lit) // count]
    drives = drive_values(design, _random_powers(design, count, seed))
    if design.dac is None:
        drives = np.floor(drives * 10**_DECIMALS) / 10**_DECIMALS
    repeats = np.arange(_REPEAT_EVERY - 1, count, _REPEAT_EVERY)
    repeats = repeats[ports[repeats] == ports[repeats - 1]]
    drives[repeats] = drives[repeats - 1]
    for powers in design.powers(drives) if design.max_total_power_mw else ():
        design.check_total_power(powers)
    return ports, drives


def _random_powers(design: Chip, count: int, seed: int) -> Real:
    """Each heater steps through its range, in an order of its own."""
    rng = np.random.default_rng(seed)
    steps = np.tile(np.arange(count)[:, None], len(design.heaters))
    shares = ((rng.permuted(steps, axis=0) + rng.random(steps.shape)) / count) ** _cooling(design, count, rng)
    highest = np.minimum(design.max_powers, _MOST_TURNS * 2 * np.pi / np.abs(design.rates))
    if (limit := design.max_total_power_mw) is None:
        return np.asarray(shares * highest)
    powers = shares ** max(highest.sum() / (_MEAN_LOAD * limit) - 1, 1) * highest
    return np.asarray(powers * np.minimum(_HIGHEST_LOAD * limit / powers.sum(axis=1, keepdims=True), 1))


def _cooling(design: Chip, count: int, rng: np.random.Generator) -> Real:
    """An exponent p for each share of a range. Its mean becomes 1 / (p + 1), while it still covers the whole range.

    A table leaves much of a chip nearly cold. If every reading warmed all of it alike, the weak heat from afar would
    add up to a constant, which no fit could tell from the offsets. So in some readings a part of the chip is cool.
    """
    layers, modes = np.divmod(design.optics.shifter_sites[design.heater_shifters], design.ports)
    places = np.array([np.ones(len(layers)), layers / design.optics.layers - 1 / 2, modes / design.ports - 1 / 2])
    coolness = rng.normal(0, _COOLNESS_SPREADS, (count, 3)) @ places
    return np.asarray(_COOLEST ** coolness.clip(0, 1))
