"""A CSV file that gains a row at each reading, so that a crash loses one reading at most."""

import csv
import hashlib
import io
import os
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from neumark.errors import InputError, notify
from neumark.for_backends import (
    SPREADSHEET_SUFFIXES,
    FilePath,
    Option,
    Real,
    Remedy,
    back_up,
    counted,
    csv_text,
    is_number,
    naming,
    write_text,
)
from neumark_backends.chip.model.chip import Chip

Cells = Sequence[object]

# A row is safe from a crash at once, and from a power cut after this long. Syncing each would slow a quick bench.
_SYNC_INTERVAL_S = 1.0
RESTART = ("choose another name", Remedy("give {} to measure it all again", Option("restart", True)))


def readings_header(chip: Chip, unit: str) -> list[str]:
    """The dark level's heading gives the light its unit, and the level itself gives photon counts their noise."""
    ports = np.flatnonzero(chip.watched)
    header = ["input", *(heater.name for heater in chip.heaters), *(f"out{port}" for port in ports), "time_s"]
    if len(set(header)) < len(header):
        raise InputError("a heater is named like another column, as 'out0' is; rename it in the chip file and the plan")
    return [*header, *(f"dark_subtracted{port} ({unit})" for port in ports)]


def light_cells(chip: Chip, light: Real) -> list[float]:
    return [value if value.is_integer() else float(f"{value:.9g}") for value in light[chip.watched].tolist()]


def readings_cells(chip: Chip, light: Real, dark: Real) -> list[float]:
    """What follows the drives in a row of readings. The `light` is less the `dark` level."""
    return [*light_cells(chip, light), round(time.time(), 3), *light_cells(chip, dark)]


class Journal:
    """Each row starts with cells that tell what was measured, and ends with the results.

    If its rows are planned, row k starts with `keys[k]`. It then takes over the whole rows of an earlier run, and
    refuses any other file, unless told to `restart`. Two notes lie beside it. NAME.setup describes the bench. Until the
    run ends, NAME.unfinished has the digest of `unlisted`, which tells this run from another and is in no cell.
    """

    def __init__(
        self, path: FilePath, header: Cells, keys: Sequence[Cells] = (), *, restart: bool = False, unlisted: str = ""
    ) -> None:
        self.path, self.keys, self._header = Path(path), keys, list(header)
        if self.path.suffix.lower() in SPREADSHEET_SUFFIXES:
            raise InputError("readings are saved row by row, as CSV text", remedies=[f"name {path} with .csv"])
        self._setup, self._unfinished = Path(f"{path}.setup"), Path(f"{path}.unfinished")
        self._digest = unlisted and hashlib.sha256(unlisted.encode("utf-8", "backslashreplace")).hexdigest()
        self.rows: dict[int, str] = {}
        self._next_sync = 0.0
        if keys and not restart and self.path.exists():
            with naming(self.path):
                self._resume()
        self.resumed = len(self.rows)

    @property
    def news(self) -> str:
        """What a run that has failed leaves behind, if that is worth saying."""
        if self.rows and not self.keys:
            return f"{self.path} keeps the {counted(len(self.rows), 'reading')} so far"
        if 0 < len(self.rows) < len(self.keys):
            return f"{self.path} has {len(self.rows)} of the {len(self.keys)} readings; run it again to carry on"
        return ""

    def _resume(self) -> None:
        text = self.path.read_bytes().decode("utf-8-sig", "replace")
        if csv_text([self._header]).startswith(text):
            return
        if self._digest and not (self._unfinished.is_file() and self._unfinished.read_bytes() == self._digest.encode()):
            raise InputError("it exists, and is no unfinished run of these settings", remedies=RESTART)
        header, *rows = _parsed(text[: text.rfind("\n") + 1]) or [[]]
        if self._header[len(header) : len(header) + 1] == ["time_s"]:  # an earlier release ended its rows there
            del self._header[len(header) :]
        if [header] != _parsed(csv_text([self._header])):
            raise InputError("it exists, and has other columns or units than this run would write", remedies=RESTART)
        waiting: dict[tuple[str, ...], deque[int]] = defaultdict(deque)
        for number, key in enumerate(_parsed(csv_text(self.keys))):
            waiting[tuple(key)].append(number)
        width = len(self.keys[0])
        for line, row in enumerate(rows, 2):
            numbers = waiting.get(tuple(row[:width]))
            if not numbers or len(row) != len(header) or not all(map(is_number, row[width:])):
                raise InputError(f"it exists, and its row {line} is no reading of this run", remedies=RESTART)
            number = numbers.popleft()
            self._keep(number, self.keys[number], [float(cell) for cell in row[width:]])

    def begin(self, setup: Mapping[str, object]) -> None:
        """`setup` describes the bench, part by part. A file that was not resumed is kept as a backup."""
        lines = {part: f"{part}: {description}\n" for part, description in setup.items()}
        if self.rows:
            with naming(self.path):
                self._check_setup(lines)
        elif self.path.is_file() and not csv_text([self._header]).encode().startswith(self.path.read_bytes()):
            back_up(self.path)
        self._save()
        write_text(self._setup, lines.values(), is_update=True)
        if self._digest:
            write_text(self._unfinished, [self._digest], is_update=True)

    def add(self, number: int, key: Cells, results: Sequence[float]) -> None:
        self._keep(number, key, results)
        try:
            with self.path.open("ab") as stream:
                stream.write(self.rows[number].encode("utf-8", "backslashreplace"))
                stream.flush()
                if time.monotonic() > self._next_sync:
                    os.fsync(stream.fileno())
                    self._next_sync = time.monotonic() + _SYNC_INTERVAL_S
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror}; mend that, and run it again") from None

    def take_back(self) -> None:
        """The rows of this run."""
        while len(self.rows) > self.resumed:
            self.rows.popitem()
        self._save()

    def finish(self) -> None:
        self._save()
        self._unfinished.unlink(missing_ok=True)

    def _check_setup(self, lines: Mapping[str, str]) -> None:
        """Addresses change by themselves, as when a USB cable is plugged in again."""
        if not self._setup.is_file():
            notify(f"there is no {self._setup}, so we cannot tell whether the bench is as it was", remedies=RESTART)
            return
        earlier = self._setup.read_text(encoding="utf-8", errors="replace")
        changed = [part for part, line in lines.items() if line not in earlier]
        if changed == ["addresses"]:
            notify("the instruments have other addresses than before; see to it that none has taken another's place")
        elif changed:
            raise InputError(
                f"its readings would not match the new ones, after a change in the bench's {changed[0]}",
                remedies=[f"put back what {self._setup} describes", *RESTART],
            )

    def _save(self) -> None:
        """All rows so far, in the order of their numbers."""
        rows = (self.rows[number] for number in sorted(self.rows))
        write_text(self.path, [csv_text([self._header]), *rows], is_update=True)

    def _keep(self, number: int, key: Cells, results: Sequence[float]) -> None:
        cells = [*key, *(int(value) if value.is_integer() else value for value in results)]
        self.rows[number] = csv_text([cells[: len(self._header)]])


def _parsed(text: str) -> list[list[str]]:
    try:
        return [row for row in csv.reader(io.StringIO(text, newline="")) if row]
    except csv.Error:
        return []
