"""`neumark examples`."""

import os
from pathlib import Path

import click

from neumark.display import counted
from neumark.errors import InputError, notify, quoted
from neumark_cli import options
from neumark_cli.printing import print_result


@click.command()
@click.argument("folder", type=options.FOLDER, default="examples")
@options.as_json
def examples(folder: Path, as_json: bool) -> None:
    """Copy the example files, which the manual uses, into a folder.

    FOLDER is ./examples unless you name another. A file that is already there is never replaced, so your changes are
    safe. To get the original of a file back, remove it and run this command again.

    \b
    Example:
      neumark examples
    """
    from neumark.files.storage import atomic_file

    if not (names := _shipped_examples()):
        raise InputError("this installation has lost its examples", remedies=["install Neumark again"])
    written, unchanged, kept = [], [], []
    for name in names:
        target, contents = folder / name, (options.EXAMPLES / name).read_bytes()
        if not os.path.lexists(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            with atomic_file(target) as stream:
                stream.write(contents)
            written.append(target)
        elif target.is_file() and target.read_bytes() == contents:
            unchanged.append(target)
        else:
            kept.append(target)
    if kept:
        notify(f"kept your own {quoted(map(str, kept))}; to get an original, remove yours and run this again")
    beside = f", which had {len(unchanged + kept)} already" if unchanged or kept else ""
    copies = {"folder": folder, "written": written, "unchanged": unchanged, "kept": kept}
    print_result(as_json, "examples", copies, [f"Copied {counted(len(written), 'file')} to {folder}{beside}."])


def _shipped_examples() -> list[Path]:
    """Their names within the folder. What Python and Jupyter leave beside them is no example."""
    names = (path.relative_to(options.EXAMPLES) for path in sorted(options.EXAMPLES.rglob("*")) if path.is_file())
    return [name for name in names if not any(part.startswith((".", "__")) for part in name.parts)]
