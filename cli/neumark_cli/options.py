"""Arguments that several commands share."""

import math
import os
import re
from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import neumark_backends as backends
from neumark.errors import InputError
from neumark_backends.choices import PICTURE_SUFFIXES, TABLE_SUFFIXES

if TYPE_CHECKING:
    from neumark_backends.chip.table.runs import Tables

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_IN_A_WHEEL, _IN_A_CLONE = Path(__file__).parent / "examples", Path(__file__).parent.parent.parent / "examples"
EXAMPLES = _IN_A_WHEEL if _IN_A_WHEEL.is_dir() else _IN_A_CLONE


class _File(click.Path):
    """Whatever reads the file says what is wrong with it, but only the command knows where the examples come from."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        is_example = Path(value).parts[:1] == ("examples",) and (EXAMPLES.parent / value).is_file()
        if is_example and not os.path.lexists(value) and not (param and param.name == "output"):
            remedy = "run `neumark examples` to copy the examples into this folder"
            raise InputError(f"{value} is not here", remedies=[remedy])
        return super().convert(value, param, ctx)


class _OutputPath(click.Path):
    """Checked before the work starts, so that a slip costs neither a long run nor an input file."""

    def __init__(self, suffixes: tuple[str, ...] = ()) -> None:
        super().__init__(dir_okay=False)
        self.suffixes = suffixes

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Path:
        path = Path(value)
        if self.suffixes and path.suffix.lower() not in self.suffixes:
            self.fail(f"{value!r} must end in {' or '.join(self.suffixes)}", param, ctx)
        if value == "-":
            self.fail("name a file, such as /dev/stdout", param, ctx)
        if path.is_dir() or not path.parent.is_dir():
            self.fail(f"{value!r} is a folder, or lies in none that exists", param, ctx)
        return path


class _List(click.types.StringParamType):
    def __init__(self, name: str, kind: type, wanted: str) -> None:
        self.name, self.kind, self.wanted = name, kind, wanted

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return [self.kind(entry) for entry in value.split(",")]
        except ValueError:
            self.fail(f"give {self.wanted}", param, ctx)


class Count(click.IntRange):
    """A whole number, which may be written as 1e9."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if re.fullmatch(r"\d+\.?\d*(?:[eE]\+?\d{1,2})?", str(value)) and (number := Fraction(value)).denominator == 1:
            value = number.numerator
        return super().convert(value, param, ctx)


class Seconds(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(seconds := super().convert(value, param, ctx)):
            self.fail("give a number of seconds", param, ctx)
        return seconds


FILE, FOLDER = _File(path_type=Path, readable=False), click.Path(path_type=Path, file_okay=False)
OUTPUT, PICTURE, TABLE = _OutputPath(), _OutputPath(PICTURE_SUFFIXES), _OutputPath(TABLE_SUFFIXES)
PORTS = _List("ports", int, "port numbers with commas between them, such as 2,3,4")
NUMBERS = _List("numbers", float, "a number, or several with commas between them, such as 0.6,0.7,0.9")


def together(*decorators: _Decorator) -> _Decorator:
    """Several options or arguments as one, in this order."""
    return lambda command: reduce(lambda decorated, decorator: decorator(decorated), reversed(decorators), command)


def plot(what: str) -> _Decorator:
    return click.option("--plot", type=PICTURE, help=f"Plot {what} in this SVG, PNG or PDF file.")


def _meanings(_context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise click.BadParameter(f"{wrong[0]!r} needs a heading, an = and a meaning")
    return {heading.strip(): meaning.strip() for heading, _, meaning in (pair.rpartition("=") for pair in pairs)}


# Each command gives these its own `help`, and may change the rest.
chip_file = partial(click.option, "--chip", "chip_path", type=FILE, required=True)
output = partial(click.option, "-o", "--output", type=OUTPUT, required=True)
inputs = partial(click.option, "--inputs", type=PORTS)
seed = partial(click.option, "--seed", type=click.IntRange(0), default=0)

as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
encoding = click.option(
    "--encoding", metavar="NAME", help="Read text that is not Unicode with this encoding, such as cp1251."
)
columns = click.option(
    "--column",
    "columns",
    metavar="HEADING=MEANING",
    multiple=True,
    callback=_meanings,
    help='Say what a column with an unusual heading holds, as in "PD A=out0 (µW)" or "T2=ignore". May be repeated.',
)
states_in = click.option(
    "--states-in",
    type=click.Choice(["rows", "columns"]),
    help="Say whether each state is a row or a column of the file. [default: rows]",
)
program = click.argument("program_path", metavar="PROGRAM", type=FILE)
chip = chip_file(required=False, help="Use the chip that this file describes.")
bench = click.option("--bench", type=FILE, required=True, help="Use the instruments that this bench file names.")
outputs = click.option(
    "--outputs", type=PORTS, help="Put the conclusive detectors at these ports, in the order of their verdicts."
)
table = click.option(
    "--table",
    "table_path",
    type=FILE,
    help="Use this JSON table of heater settings for the chip, or this folder of prepared tables. [default: make a "
    "table]",
)
efficiency = click.option(
    "--efficiency",
    type=NUMBERS,
    default="1",
    help="Give the detectors this efficiency, above 0 and up to 1: one value for all, or one for each port, such as "
    "0.6,0.7,0.9.",
)
prepare = click.option(
    "--prepare", is_flag=True, help="Let the chip make each state from one lit input port, and then measure it."
)


def load_chip_and_table(chip: Path | None, table: Path | None) -> tuple["backends.Chip | None", "Tables | None"]:
    tables = None if table is None else backends.load_tables(table) if table.is_dir() else backends.load_table(table)
    return backends.load_chip(chip) if chip else None, tables


def one_port(inputs: list[int] | None) -> int | None:
    if inputs is not None and len(inputs) != 1:
        raise click.UsageError("with --prepare, --inputs names the one lit port")
    return inputs[0] if inputs else None
