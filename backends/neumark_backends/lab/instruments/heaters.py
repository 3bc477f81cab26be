"""All the heaters of a chip on their sources, and the safe order of work: connect, limit, write, read back, zero."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress

from neumark.errors import CheckError, InputError
from neumark_backends.chip.model.chip import Chip
from neumark_backends.lab.instruments.guard import Guard, Zeroed, chip_state
from neumark_backends.lab.instruments.limits import BOTH, DRIVEN, NOT_DRIVEN, Drives, Output, ReadBack
from neumark_backends.lab.instruments.qontrol_link import ModuleError
from neumark_backends.lab.instruments.qontrol_source import QontrolSource
from neumark_backends.lab.instruments.source import READ_BACK_SHARE, Command, Source
from neumark_backends.progress import progress

# Zeroing gives up after this many rounds in a row that reach no further channel.
_MOST_VAIN_ROUNDS = 3
_RECONNECTING_S = 2.0


class Wiring:
    """A source and the heaters on it. Its channels that have no heater are left alone.

    `channels` maps the chip's channels to the source's own, which count from 0. By default they are the same.
    """

    def __init__(self, chip: Chip, source: Source, channels: Mapping[int, int] | None = None) -> None:
        heaters = {heater.channel: heater for heater in chip.heaters}
        own = {channel: channel for channel in heaters} if channels is None else channels
        self.channels = {channel: own[channel] for channel in sorted(heaters) if channel in own}
        self.outputs = [Output(heaters[channel], source, number) for channel, number in self.channels.items()]
        self.source, self.address = source, str(getattr(source, "address", ""))
        self.is_open = self.has_limits = self.takes_vectors = False

    def commands(self, drives: Drives) -> list[Command]:
        """As the source numbers its channels."""
        return [o.command(drives[o.heater.channel], o.number) for o in self.outputs if o.heater.channel in drives]

    def set_limits(self) -> None:
        if self.has_limits:
            return
        left_on = {}
        with suppress(ModuleError):  # it may be the last user's
            left_on = self.read_at_once(BOTH)
        for output in progress.each("limiting channel", self.outputs):
            if any(value > output.limits[quantity] for quantity, value in left_on.get(output, {}).items()):
                output.write(0.0)  # or the last user's drive would trip our limit
            for quantity, limit in output.limits.items():
                self.source.limit(output.number, quantity, limit)
        self.source.settle()
        self.has_limits = True

    def write_vectors(self, wanted: Mapping[Output, float]) -> bool:
        """False if the source does not take them."""
        if isinstance(self.source, QontrolSource) and self.source.may_take_vectors(len(self.outputs)):
            for output in self.outputs:
                output.drive, output.read_back = None, {}  # until all are written
            self.takes_vectors = self.source.write_vectors({o.number: (o.driven, wanted[o]) for o in self.outputs})
            for output in self.outputs:
                output.drive = wanted[output] if self.takes_vectors else None
        return self.takes_vectors

    def read_at_once(self, which: slice) -> dict[Output, ReadBack]:
        """Empty if the source cannot."""
        quantities = sorted({quantity for output in self.outputs for quantity in output.quantities[which]})
        if not (isinstance(self.source, QontrolSource) and (read := self.source.read_together(quantities))):
            return {}
        return {output: {q: read[q][output.number] for q in output.quantities[which]} for output in self.outputs}

    def reconnect(self) -> bool:
        """A connection that has dropped may come back, though an instrument can take a moment to accept the next."""
        self.has_limits = False  # the source may have restarted
        deadline = time.monotonic() + _RECONNECTING_S
        _failure(self.source.close)
        while _failure(self.source.open, []):
            _failure(self.source.close)  # whatever answers there now may be another instrument
            if time.monotonic() > deadline:
                return False
            time.sleep(_RECONNECTING_S / 10)
        return True


class Heaters:
    """Drives are already checked, and are for every channel. Work inside `guard.watch()`.

    A `guard` is given only where the heaters are on no sources, and so must be switched off in another way.
    """

    def __init__(self, chip: Chip, sources: Source | Sequence[Wiring], guard: Guard | None = None) -> None:
        self._chip = chip
        self._wirings = sources if isinstance(sources, Sequence) else [Wiring(chip, sources)]
        self.outputs = sorted((o for wiring in self._wirings for o in wiring.outputs), key=lambda o: o.heater.channel)
        self.guard = guard or Guard(self._zero, [wiring.address for wiring in self._wirings])
        self._latest: Output | None = None

    def accept(self, drives: Drives) -> None:
        """Every check that needs no connection."""
        for wiring in self._wirings:
            wiring.source.accept(wiring.commands(drives))

    @contextmanager
    def opened(self, drives: Drives, *, take_over: bool = False) -> Iterator[list[Exception]]:
        """With the failures of those sources that did not open, which must not keep us from zeroing the others."""
        with self.guard.holding(take_over=take_over), ExitStack() as closing:
            failures = []
            for wiring in progress.each("connecting to source", self._wirings):
                closing.callback(_failure, wiring.source.close)  # which must not hide the news of what is still on
                try:
                    wiring.source.open(wiring.commands(drives))
                    wiring.is_open = True
                except Exception as failure:
                    failures.append(failure)
            yield failures

    @contextmanager
    def connected(self, drives: Drives) -> Iterator[None]:
        """With the devices' own limits set. A source that is not the one described gets nothing, and nor do others."""
        self.accept(drives)
        with self.opened(drives) as failures:
            if refusal := next((failure for failure in failures if isinstance(failure, InputError)), None):
                chip_state.set(f"nothing was set, so channel {', '.join(map(str, sorted(drives)))} may still be on")
                raise InputError(f"{refusal}; {chip_state.get()}")
            with self.guard.watch():
                if failures:
                    raise failures[0]
                for wiring in self._wirings:
                    wiring.set_limits()
            yield

    def leave_on(self, drives: Drives) -> None:
        """All are read again at the end, since one can trip, or a module restart, while others are set."""
        self._set(drives, in_vectors=False)
        self._settle()
        self._check_all(BOTH)
        self._settle()

    @contextmanager
    def driven(self, drives: Drives, settle_s: float) -> Iterator[None]:
        """A block in which to read the light. A channel that trips in it no longer reads its drive afterwards."""
        self._set(drives, in_vectors=True)
        written = time.monotonic()
        # Reading back is what takes a long chain its time, so its drives are read only after the light.
        self._check_all(BOTH, behind_vectors=NOT_DRIVEN)
        arrived = max([written, *(output.late_at for output in self.outputs)])
        time.sleep(max(arrived + settle_s - time.monotonic(), 0))
        yield
        self._check_all(DRIVEN)

    def _set(self, drives: Drives, *, in_vectors: bool) -> None:
        """If the total power could pass its limit on the way, the drives that fall go first."""
        wanted = {output: output.rounded(drives[output.heater.channel]) for output in self.outputs}
        powers = (math.inf if o.drive is None else o.heater.power(max(o.drive, new)) for o, new in wanted.items())
        if (limit := self._chip.max_total_power_mw) is not None and sum(powers) > limit:
            self._write({output: min(drive, output.drive or 0.0) for output, drive in wanted.items()}, in_vectors)
        self._write(wanted, in_vectors)

    def _write(self, wanted: Mapping[Output, float], in_vectors: bool) -> None:
        """A channel that is written by itself, and goes higher than before, is read back at once."""
        for wiring in self._wirings:
            self.guard.stop_if_told()
            wiring.set_limits()  # again, after a new connection
            if all(o.drive == wanted[o] for o in wiring.outputs) or (in_vectors and wiring.write_vectors(wanted)):
                continue
            for output in progress.each("setting channel", wiring.outputs):
                self.guard.stop_if_told()
                self._latest, drive = output, wanted[output]
                if drive != output.drive:
                    output.write(drive)
                if drive > output.highest_checked:
                    output.check(output.read(BOTH))
                    output.highest_checked = drive

    def _settle(self) -> None:
        for wiring in self._wirings:
            wiring.source.settle()

    def _check(self, wiring: Wiring, which: slice) -> None:
        known = wiring.read_at_once(which)
        for output in progress.each("reading back channel", wiring.outputs):
            self._latest = output
            output.check(known.get(output) or output.read(which))

    def _check_all(self, which: slice, behind_vectors: slice | None = None) -> None:
        """The total power passed with the chip file's resistances, but the true ones may take more."""
        for wiring in self._wirings:
            self._check(wiring, behind_vectors if behind_vectors and wiring.takes_vectors else which)
        total, limit = 0.0, self._chip.max_total_power_mw
        for output in self.outputs:
            current, voltage = (output.read_back.get(q, 0.0) - output.tolerances[q] for q in ("current", "voltage"))
            total += current * voltage if current > 0 and voltage > 0 else 0.0
        if limit is not None and total > limit * (1 + READ_BACK_SHARE) ** 2:
            raise CheckError(
                f"the heaters take at least {total:.4g} mW in all, PAST THE LIMIT 'max_total_power_mw' of {limit:g}",
                remedies=["check their 'resistance_ohm'"],
            )

    def _zero(self) -> Zeroed:
        wirings = [wiring for wiring in self._wirings if wiring.is_open]
        left = [output for wiring in wirings if not self._zero_in_vectors(wiring) for output in wiring.outputs]
        # The channel that was last in hand is the likeliest to be at fault, so it goes first.
        still_on = _zero_each(sorted(left, key=lambda output: output is not self._latest))
        for wiring in wirings:
            if (missed := [output for output in wiring.outputs if output in still_on]) and wiring.reconnect():
                still_on = {o: why for o, why in still_on.items() if o not in missed} | _zero_each(missed)
        reached = {output.heater.channel for wiring in wirings for output in wiring.outputs if output not in still_on}
        unreached = {heater.channel for heater in self._chip.heaters} - reached
        return Zeroed(sorted(reached), sorted(unreached), next(iter(still_on.values()), ""))

    def _zero_in_vectors(self, wiring: Wiring) -> bool:
        with suppress(Exception, KeyboardInterrupt):
            if wiring.takes_vectors and wiring.write_vectors(dict.fromkeys(wiring.outputs, 0.0)):
                self._check(wiring, DRIVEN)
                return True
        return False


def _zero_each(outputs: Sequence[Output]) -> dict[Output, str]:
    """Those that did not accept a 0, read it back and open, and why. All get their 0 before any is read."""
    left, vain_rounds = dict.fromkeys(outputs, ""), 0
    while left and vain_rounds < _MOST_VAIN_ROUNDS:
        refusals = {output: _failure(output.write, 0.0) for output in left}
        still_on = {output: why for output in left if (why := refusals[output] or _failure(output.check_zero))}
        vain_rounds = vain_rounds + 1 if len(still_on) == len(left) else 0
        left = still_on
        for source in {id(output.source): output.source for output in left}.values():
            _failure(source.settle)
    # A supply that is set to 0 may still give some mA.
    return {output: why for output in outputs if (why := _failure(output.disable))} | left


def _failure(step: Callable[..., object], *arguments: object) -> str:
    """What went wrong in a step of switching off, or "". Nothing may stop the later steps."""
    try:
        step(*arguments)
    except (Exception, KeyboardInterrupt) as error:
        return str(error) or repr(error)
    return ""
