"""An open bench: the function `measure(port, drives)`, with every rule of `send` around each call."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from neumark.errors import CheckError, InputError
from neumark.for_backends import FilePath, Real, naming
from neumark_backends.chip.model.chip import Chip
from neumark_backends.lab.bench.bench_file import load_bench_file
from neumark_backends.lab.bench.from_bench_file import (
    Instruments,
    MeasureFunction,
    load_function,
    load_instruments,
    load_sound_wirings,
    load_wirings,
)
from neumark_backends.lab.bench.journal import Journal, readings_cells, readings_header
from neumark_backends.lab.bench.laser import DARK_READINGS, LaserCheck
from neumark_backends.lab.bench.optical import read_meters
from neumark_backends.lab.instruments.guard import Guard, Zeroed
from neumark_backends.lab.instruments.heaters import Heaters
from neumark_backends.lab.instruments.limits import Drives, checked_drives
from neumark_backends.lab.instruments.lock import locked
from neumark_backends.lab.instruments.send import switch_off
from neumark_backends.progress import progress

Ask = Callable[[str], object]

_ZEROING_TRIES = 2


def ask_at_terminal(request: str) -> None:
    progress.wait_for_user("waiting for Enter: %s", request)
    print(f"{request}, then press Enter. ", end="", file=sys.stderr, flush=True)
    if sys.stdin is None or not sys.stdin.readline():
        raise InputError(
            f"nobody answers {request!r}; run it in a terminal, or let the bench file spare the question, with a "
            "switch or 'fixed_input' for the fibre, and 'dark_channel', 'dark_levels' or measure_dark = false"
        )


class Bench:
    """Call it as `measure(port, drives)`. `counts` tells whether it gives photon counts or powers.

    `dark` is the level that it subtracts at each output, which is None until the first reading if it must be measured.
    A `journal` gains a row at each call, unless its rows are planned: those are for the caller to add.
    """

    def __init__(self, instruments: Instruments, ask: Ask, journal: Journal | None = None) -> None:
        self._chip, self._instruments, self._ask, self._journal = instruments.chip, instruments, ask, journal
        self._zeros, self._is_open = checked_drives(self._chip, {}), False
        own_guard = None if instruments.wirings else Guard(self._zero_by_function, instruments.addresses)
        self._heaters = Heaters(self._chip, instruments.wirings, own_guard)
        self._has_shutter = bool(instruments.switch and None in instruments.switch.channels)
        self._lit: int | None = None
        self._is_blocked, self._last_port = False, instruments.fixed_input or 0
        self._laser = LaserCheck(instruments, self._take_lit, journal.take_back if journal else lambda: None)
        self.counts = instruments.counts
        self.dark: Real | None = None if instruments.measure_dark else self._laser.dark

    @contextmanager
    def opened(self) -> Iterator[Self]:
        """The chip is off afterwards, however the block ends."""
        guard, journal = self._heaters.guard, self._journal
        try:
            with self._heaters.connected(self._zeros), ExitStack() as closing:
                with guard.watch(of_devices=False):
                    for instrument in (*self._instruments.meters, self._instruments.switch):
                        if instrument:
                            closing.callback(instrument.link.close)
                            instrument.link.open()
                            instrument.set_up()
                    if journal:
                        journal.begin(self._instruments.setup())
                    self._is_open = True
                    yield self
                    if journal:
                        with guard.watch():
                            self._laser.confirm(self._last_port)
                        journal.finish()
                guard.zero()
        except CheckError as error:
            if journal and journal.news:
                raise CheckError(f"{error}. {journal.news}") from error
            raise
        finally:
            self._is_open = False

    def __call__(self, port: int, drives: Drives) -> Real:
        """Light the input `port`, set {channel: mA or V} and 0 elsewhere, and read each output above its dark level."""
        return self._reading(port, drives, needs_dark=True) - self._laser.dark

    def with_dark(self, port: int, drives: Drives) -> Real:
        """The same, with nothing subtracted. Nobody is asked to block the light for it."""
        return self._reading(port, drives, needs_dark=self._has_shutter)

    def _reading(self, port: int, drives: Drives, *, needs_dark: bool) -> Real:
        if not self._is_open:
            raise InputError("the bench is closed", remedies=["measure inside the `with` block"])
        with self._heaters.guard.watch():
            self._instruments.check_input(port)
            port, drives = int(port), checked_drives(self._chip, drives)
            if self.dark is None and needs_dark:
                self._measure_dark(port)
            light = self._laser.reading(port, drives)
            if self._journal and not self._journal.keys:
                results = readings_cells(self._chip, light - self._laser.dark, self._laser.dark)
                self._journal.add(len(self._journal.rows), [port, *drives.values()], results)
            return light

    def _measure_dark(self, port: int) -> None:
        self._lit = None
        if self._instruments.switch and self._has_shutter:
            self._instruments.switch.select(None)
        else:
            self._ask_with_chip_off("Block the light before the chip, for the dark level")
            self._is_blocked = True
        progress.step("measuring the dark level")
        self._laser.learn_dark(np.nan_to_num([self._take(port, self._zeros) for _ in range(DARK_READINGS)]))
        self.dark = self._laser.dark

    def _take_lit(self, port: int, drives: Drives) -> Real:
        """The light is moved by the switch or the user's function, or else by asking the user."""
        instruments = self._instruments
        if port != self._lit:
            self._lit = None  # until it is there
            if not (instruments.switch or instruments.function) and instruments.fixed_input is None:
                self._ask_with_chip_off(f"Put the fibre at input {port}" + " and unblock the light" * self._is_blocked)
            elif self._is_blocked:
                self._ask_with_chip_off("Unblock the light")
            if instruments.switch:
                instruments.switch.select(port)
            self._lit, self._is_blocked = port, False
        return self._take(port, drives)

    def _take(self, port: int, drives: Drives) -> Real:
        self._last_port = port
        with self._heaters.driven(drives, self._instruments.settle_s):
            if self._instruments.function:
                return self._checked_light(self._instruments.function(port, dict(drives)))
            readings = read_meters(self._instruments.meters)
            return self._checked_light([readings.get(output, math.nan) for output in range(self._chip.ports)])

    def _checked_light(self, result: ArrayLike) -> Real:
        """With NaN at each port that has no detector, whatever stood there."""
        watched, light = self._chip.watched, np.full(self._chip.ports, np.nan)
        try:
            at_detectors = np.asarray(result, dtype=object)[watched].tolist()
            values = np.array(at_detectors).astype(float, casting="same_kind")  # which refuses complex numbers and text
        except (TypeError, ValueError, IndexError):
            values = np.empty(0)
        if values.shape != (watched.sum(),):
            raise InputError(
                f"`measure` must return {self._chip.ports} real numbers, one for each output port, not {result!r:.80}"
            )
        light[watched] = values
        if (unread := watched & ~np.isfinite(light)).any():
            raise CheckError(f"output {unread.argmax()} gave no finite reading", remedies=["check its detector"])
        if self.counts and ((values < 0).any() or (values % 1).any()):
            raise CheckError(
                f"counts must be whole numbers, 0 or more, not rates or differences: {values.tolist()!r:.80}"
            )
        return light

    def _ask_with_chip_off(self, request: str) -> None:
        """The user may be away for hours."""
        self._heaters.guard.zero()
        self._ask(request)

    def _zero_by_function(self) -> Zeroed:
        """We cannot read back, so a call that returns counts. It is at the last port, so that no fibre must move."""
        for _ in range(_ZEROING_TRIES):
            with suppress(BaseException):
                if self._instruments.function:
                    self._instruments.function(self._last_port, dict(self._zeros))
                return Zeroed(sorted(self._zeros))
        return Zeroed([], sorted(self._zeros))


@contextmanager
def open_bench(
    bench: FilePath | MeasureFunction,
    chip: Chip,
    *,
    counts: bool = False,
    ask: Ask = ask_at_terminal,
    record: FilePath | None = None,
) -> Iterator[Bench]:
    """Connect to your instruments, and get a function that takes one reading under the safety rules.

    Use this in a ``with`` block. The heaters keep their drives from one call to the next. **Every heater is switched
    off at the end of the block**, and after any failure within it. docs/instruments.md gives all the safety rules. They
    have been tried only on emulators.

    Parameters
    ----------
    bench : str, Path or callable
        A bench file, or your own function ``measure(port, drives)``. That must light the input, set the heaters, wait
        for the chip to settle, and return one linear power or photon count for each output port. It is called with
        every drive at zero to switch off. Neumark cannot read your heaters back, so raise an exception if they fail.
    chip : Chip
        The chip. It need not be calibrated, but each `max_drive` must be right.
    counts : bool, default False
        Whether your own function gives photon counts. A bench file says this itself.
    ask : callable, optional
        Called with a request in words, such as to move the fibre, and returns once that is done. The heaters are off
        while it waits. By default Neumark asks at the terminal.
    record : str or Path, optional
        A CSV file that gains each reading as it is taken, in the form that `learn` reads. An old file of that name is
        kept as a backup.

    Yields
    ------
    callable
        The function ``measure(port, drives)``. It lights the input `port`, sets the heaters from the dictionary
        ``{channel: mA or V}`` and all others to zero, and waits for the chip to settle. It returns an array with the
        light at each output port, less the dark level, in mW, counts or your own function's unit, and NaN at a port
        without a detector. Its attribute `counts` tells photon counts from powers. Its attribute `dark` has the dark
        level of each output, and is None until the first reading if that level must be measured.

    Raises
    ------
    InputError
        For a port or a drive that the chip does not allow, after switching off. Also for a bad bench file, a source
        that is not the one described, or a bench that is in use. In those cases nothing has been set, so **heaters that
        were on stay on**.
    CheckError
        After a device's error, a wrong reading, a dead laser, a time-out, Ctrl-C or `neumark off`. The chip is then
        off, except for any channels that the message names. Switch their source off by hand.
    """
    instruments = load_instruments(bench, chip, counts)
    journal = None if record is None else Journal(record, readings_header(chip, instruments.unit))
    with Bench(instruments, ask, journal).opened() as measure:
        yield measure


def switch_bench_off(path: FilePath, chip: Chip) -> list[int]:
    """Through the bench's sources or, if it has none, through its function. Returns the channels."""
    if wirings := load_sound_wirings(path, chip) or load_wirings(path, chip):
        return switch_off(chip, wirings)
    if (file := load_bench_file(path)).function:
        script = (Path(path).parent / file.function.file).resolve()
        with locked([str(script)], take_over=True):  # first, since the script may open its devices as it loads
            with naming(path):
                function = load_function(script, file.function.name)
            with Bench(Instruments(chip, function=function, fixed_input=file.fixed_input), ask_at_terminal).opened():
                pass  # leaving it switches the chip off
    return sorted(heater.channel for heater in chip.heaters)
