"""The entry point, and the translation of errors and notices into exit statuses and lines on stderr."""

import contextlib
import io
import os
import pkgutil
import sys
import warnings
from concurrent.futures import BrokenExecutor
from importlib import import_module
from typing import Any

import click

from neumark.advice import advising
from neumark.errors import CheckError, InputError, Notice, printable
from neumark.numerics.choice_of_loops import kernels_from
from neumark_cli import commands
from neumark_cli.outputs import deserves_copy
from neumark_cli.progress import showing_progress

# The headings of `--help`, in the order of the work.
_STAGES = {
    "Get started": ("examples", "show"),
    "Design the measurement": ("compile", "decompose", "simulate", "draw", "emit", "tolerance"),
    "Characterise the chip": ("chip", "plan", "measure", "learn", "calibrate"),
    "Run the experiment": ("table", "trim", "overlaps", "send", "off", "check", "report"),
    "Rehearse without hardware": ("emulate",),
}
# Advice about a flag that the running command lacks points to these first, since others borrow their steps.
_LENDERS = ("compile", "calibrate", "table")
# How the system says so when it loads a library, starts a thread, or allocates.
_SIGNS_OF_NO_MEMORY = ("failed to map segment", "can't start new thread", "Cannot allocate memory")


class _Neumark(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for stage, names in _STAGES.items():
            with formatter.section(stage):
                formatter.write_dl(
                    [(name.ljust(width), str(self.commands[name].help).splitlines()[0]) for name in names]
                )

    def main(self, *arguments: Any, **keywords: Any) -> Any:
        """What the computer lacks is no fault of the program, and gets one line."""
        try:
            return super().main(*arguments, **keywords)
        except (MemoryError, OSError, ImportError, RuntimeError) as error:
            if (shortage := _shortage(error)) is None:
                raise
            with contextlib.suppress(OSError):
                _say("Error", shortage)
            sys.exit(2)
        finally:
            try:
                click.echo(nl=False)
            except OSError:  # Python would try to flush again as it exits, and complain
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        from neumark.files.storage import keeping_copies

        with warnings.catch_warnings(), showing_progress(), keeping_copies(deserves_copy), kernels_from():
            warnings.simplefilter("always", Notice)
            warnings.showwarning = lambda message, *_, **__: _say("Notice", message)
            try:
                return super().invoke(ctx)
            except (InputError, CheckError) as error:
                _say("Error", error)
                ctx.exit(2 if isinstance(error, InputError) else 1)


def _shortage(error: Exception) -> str | None:
    remedy = "use a smaller problem, or a computer with more memory"
    if isinstance(error, MemoryError) or any(sign in str(error) for sign in _SIGNS_OF_NO_MEMORY):
        return f"there is too little memory; {remedy}"
    if isinstance(error, BrokenExecutor):
        return f"a worker process was killed, most likely for lack of memory; {remedy}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'cannot finish'}: {error.strerror}"
    return None


def _say(kind: str, message: object) -> None:
    click.echo(f"{kind}: {printable(str(message))}", err=True)


def _find_commands() -> list[click.Command]:
    modules = (import_module(f"neumark_cli.commands.{file.name}") for file in pkgutil.iter_modules(commands.__path__))
    found = {one.name: one for module in modules for one in vars(module).values() if isinstance(one, click.Command)}
    return [found[name] for names in _STAGES.values() for name in names]


@click.group(
    "neumark",
    cls=_Neumark,
    commands=_find_commands(),
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(package_name="neumark")
@click.pass_context
def main(ctx: click.Context) -> None:
    """Compile unambiguous state discrimination, and other quantum measurements, for a photonic chip.

    Given non-orthogonal states, Neumark finds the best measurement, its circuit of beam splitters, and the heater
    settings that run it on your chip. The commands below are in the order of the work, and `neumark COMMAND --help`
    explains each.

    The exit status is 0 when the work is done, 1 when a check or a device failed, and 2 for bad input.

    \b
    Example:
      neumark examples
      neumark compile examples/bb84.csv --copies 3 -o bb84.json
    """
    names = (*_LENDERS, *main.commands)
    flags = {name: {flag for option in main.commands[name].params for flag in option.opts} for name in names}
    ctx.with_resource(advising(str(ctx.invoked_subcommand), flags))
