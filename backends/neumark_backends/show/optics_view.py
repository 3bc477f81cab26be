"""What a terminal and a notebook show of a set-up of wave plates."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from neumark.for_backends import Rows, Words, counted, html_table
from neumark_backends.export.waveplates.optics import Optics
from neumark_backends.export.waveplates.parts_list import parts, settings, trim_steps

_NOUNS = {
    "displacer": "beam displacer",
    "half_wave": "half-wave plate",
    "quarter_wave": "quarter-wave plate",
    "glass": "glass plate",
    "splitter": "polarising splitter",
    "detector": "detector",
}


def optics_summary(optics: Optics) -> dict[str, Any]:
    return {"inputs": optics.inputs, "parts": parts(optics), "settings": settings(optics), "trims": trim_steps(optics)}


def optics_tables(optics: Optics) -> Iterator[tuple[str, list[str], list[list[Any]]]]:
    """The title, the header and the rows of each table that has any. Empty columns are left out."""
    summary = optics_summary(optics)
    kinds = Counter(part["kind"] for part in summary["parts"])
    size = ", ".join(counted(kinds[kind], noun) for kind, noun in _NOUNS.items() if kinds[kind])
    inputs = ", ".join(f"{letter} of path {path}" for path, letter in optics.inputs)
    for title, records in (
        (f"Parts: {size}.\nA state enters as {inputs}.", summary["parts"]),
        ("Dials that make each light from H in path 0:", summary["settings"]),
        ("Trim the phases in this order:", summary["trims"]),
    ):
        if records:
            filled = [{key: value for key, value in record.items() if value is not None} for record in records]
            header = [key for key in max(records, key=len) if any(key in record for record in filled)]
            yield title, header, [[record.get(key, "") for key in header] for record in filled]


def optics_in_words(optics: Optics) -> Words:
    for number, (title, header, rows) in enumerate(optics_tables(optics)):
        if number:
            yield ""
        yield from title.splitlines()
        yield Rows(header, rows, most=None)


def optics_html(optics: Optics) -> str:
    return "".join(
        html_table(title.replace("\n", " "), header, rows, len(rows)) for title, header, rows in optics_tables(optics)
    )
