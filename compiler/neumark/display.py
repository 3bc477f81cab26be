"""How numbers and lists are worded everywhere, without rounding noise, and small HTML tables for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice
from typing import Any, NamedTuple

from neumark.errors import printable

# Beside a probability of 1, double precision resolves nothing smaller.
RESOLUTION = 1e-15
_AMPLITUDE_DECIMALS = 12
_MOST_ROWS, _MOST_COLUMNS, _MOST_LETTERS, _MOST_ENTRIES = 16, 10, 48, 16
# Notebooks would otherwise typeset what stands between two dollar signs in a label.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


class Rows(NamedTuple):
    """A table among the sentences of a result. A terminal shows its first `most` rows, or all of them with None."""

    header: Sequence[str]
    rows: Iterable[Iterable[object]]
    most: int | None = 32


# A result is worded once, as its sentences and tables in order. An empty sentence parts two paragraphs.
Words = Iterable[str | Rows]


def without_noise(probability: float, scale: float = 1.0) -> float:
    """Exactly 0 for a computed value that is only the rounding of values as large as `scale`."""
    return 0.0 if abs(probability) < RESOLUTION * scale else float(probability)


def number(value: float) -> str:
    return f"{value:z.6g}"


def complex_number(value: complex) -> str:
    """An amplitude, or an entry of a matrix whose norm is about 1."""
    real, imaginary = round(value.real, _AMPLITUDE_DECIMALS), round(value.imag, _AMPLITUDE_DECIMALS)
    return f"{number(real)}{imaginary:+.6g}j" if imaginary else number(real)


def worded(value: Any) -> str:
    """Any value as one printable line, for a table's cell in a terminal, a notebook or a report."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{worded(key)}: {worded(item)}" for key, item in value.items()) + "}"
    axes: int = getattr(value, "ndim", 0)
    if axes or isinstance(value, list | tuple):
        separator = "; " if axes > 1 else ", "
        more = [f"… ({len(value)} in all)"] * (len(value) > _MOST_ENTRIES)
        return separator.join([*map(worded, value[:_MOST_ENTRIES]), *more])
    if isinstance(value, complex):
        return complex_number(value)
    return number(value) if isinstance(value, float) else "-" if value is None else printable(str(value))


def probability(value: float, form: str = ".6g") -> str:
    """A computed probability, or a count that follows from one, with 0 in place of rounding noise."""
    return f"{value:{form}}" if without_noise(value) else "0"


def accuracy(difference: float, form: str) -> str:
    """The figure for "within …", which claims no more than double precision can show."""
    return f"{max(difference, RESOLUTION):{form}}"


def spans(numbers: Iterable[int]) -> str:
    """'0-3, 7' for 0, 1, 2, 3, 7."""
    runs: list[list[int]] = []
    for value in numbers:
        if runs and value == runs[-1][-1] + 1:
            runs[-1].append(value)
        else:
            runs.append([value])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs) or "none"


def detectors(outcomes: Sequence[int | None], verdict: int | None) -> str:
    return spans(mode for mode, outcome in enumerate(outcomes) if outcome == verdict)


def html_table(
    title: str, header: Sequence[str], rows: Iterable[Iterable[object]], count: int, notes: Iterable[str] = ()
) -> str:
    """A table between a title and some sentences. All of it is escaped, so that users' text stays text.

    Of the `count` rows and of the columns, only the first are read and shown, and a note says so.
    """
    body = "".join(_row("td", row) for row in islice(rows, _MOST_ROWS))
    sizes = (("rows", _MOST_ROWS, count), ("columns", _MOST_COLUMNS, len(header)))
    cuts = [f"The first {most} of {size:,} {what} are shown." for what, most, size in sizes if size > most]
    table = f"<table><thead>{_row('th', header)}</thead><tbody>{body}</tbody></table>" if count else ""
    below = " ".join([*cuts, *notes])
    footer = f"<p>{_text(below)}</p>" if below else ""
    return f'<div class="{_NO_MATHEMATICS}"><p><b>{_text(title)}</b></p>{table}{footer}</div>'


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _row(tag: str, cells: Iterable[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_cell(cell)}</{tag}>" for cell in islice(cells, _MOST_COLUMNS)) + "</tr>"


def _cell(value: object) -> str:
    text = worded(value)
    if len(text) > _MOST_LETTERS:  # long names often differ only at their ends
        text = f"{text[: _MOST_LETTERS // 2]}…{text[-_MOST_LETTERS // 2 + 1 :]}"
    return escape(text)


def _text(text: str) -> str:
    return escape(printable(text))
