"""`neumark emulate`."""

import contextlib
import signal
import time
from pathlib import Path

import click

import neumark_backends as backends
from neumark.display import counted
from neumark_backends.choices import FAULTS
from neumark_cli import options
from neumark_cli.outputs import check_outputs
from neumark_cli.printing import print_result


@click.command()
@options.chip
@click.option("--bench", type=options.OUTPUT, help="Emulate a whole lab around the --chip, with its bench file here.")
@options.seed(help="Choose the random flaws of the lab's chip.")
@click.option("--realistic", is_flag=True, help="Add the effects of a real bench, such as stray light and drift.")
@click.option("--photons", type=float, help="Give the lab photon counters, and this many photons for each reading.")
@click.option("--instrument", metavar="NAME", help="Emulate the source of this template, such as keithley-2400.")
@click.option(
    "--modules",
    type=click.IntRange(1),
    help="Emulate this many Qontrol modules of 8 channels. [default: as many as the chip needs]",
)
@click.option("--tcp", is_flag=True, help="Serve the modules on a local socket, as on Windows, and not a serial port.")
@click.option(
    "--latency",
    type=options.Seconds(0, 10),
    default=0.0,
    metavar="SECONDS",
    help="Delay each reply of the source by this long. Qontrol modules on USB take 0.016.",
)
@click.option(
    "--fault",
    type=(int, click.Choice(FAULTS)),
    multiple=True,
    metavar="CHANNEL FAULT",
    help=f"Make this channel fail when it is driven. The faults are {', '.join(FAULTS)}. You may give several.",
)
@click.option("--seconds", type=options.Seconds(0, 1e6), default=3600.0, help="Stop after this many seconds.")
@options.as_json
def emulate(
    chip_path: Path | None,
    bench: Path | None,
    seed: int,
    realistic: bool,
    photons: float | None,
    instrument: str | None,
    modules: int | None,
    tcp: bool,
    latency: float,
    fault: tuple[tuple[int, str], ...],
    seconds: float,
    as_json: bool,
) -> None:
    """Emulate the heaters' sources or a whole lab, to rehearse on.

    Leave this command running, and give the others in a second terminal. By default it emulates Qontrol modules. With
    --bench it also emulates an optical switch, detectors, and a copy of the chip with flaws that you are not shown.

    \b
    Example:
      neumark emulate --chip design.json --bench emulated.toml
    """
    from neumark.for_backends import check_choice
    from neumark_backends.lab.emulator.mocks import BY_TEMPLATE
    from neumark_backends.lab.instruments.guard import handling_signals

    if sum(map(bool, (bench, instrument, modules))) > 1:
        raise click.UsageError("give one of --bench, --instrument and --modules at most")
    if (bench and not chip_path) or (not bench and (seed or realistic or photons is not None)):
        raise click.UsageError("--bench needs --chip, and --seed, --realistic and --photons need --bench")
    check_outputs([chip_path], (bench, "bench"))
    chip, faults = backends.load_chip(chip_path) if chip_path else None, dict(fault)
    with contextlib.ExitStack() as running, contextlib.suppress(KeyboardInterrupt):
        running.enter_context(handling_signals(signal.default_int_handler))  # so that the bench file goes
        if bench and chip:
            flaws = backends.Flaws.realistic(chip) if realistic else backends.Flaws()
            lab = backends.EmulatedLab(
                chip, bench, seed=seed, flaws=flaws, photons=photons, faults=faults, latency_s=latency
            )
            running.enter_context(lab)
            flag, address, channels = "bench", str(bench), len(lab.source.channels)
        elif instrument:
            check_choice("instrument", instrument, tuple(BY_TEMPLATE))
            mock = running.enter_context(BY_TEMPLATE[instrument](chip, faults=faults))
            mock.latency_s = latency
            flag, address, channels = "resource", mock.resource, len(mock.outputs)
        else:
            chain = backends.QontrolEmulator(chip, modules=modules, faults=faults, tcp=tcp, latency_s=latency)
            running.enter_context(chain)
            flag, address, channels = "port", chain.port, len(chain.channels)
        words = [f"Emulating {counted(channels, 'channel')}. Send with --{flag} {address}, and stop with Ctrl-C."]
        print_result(as_json, "emulator", {flag: address, "channels": channels}, words)
        time.sleep(seconds)
