"""A matrix as NumPy, MATLAB, Octave, Julia or Mathematica prints it, as a row a line."""

import itertools
import re

from neumark.errors import InputError, quoted

Lines = list[tuple[int, str]]  # each with its number in the file

_PROMPT = r"(?:>>>?|julia>|octave:\d+>|(?:In|Out) ?\[\d+\](?://\w+)?(?::?=|:))"
_NAME = r"[^\W\d][\w.]*"
# Lines that only announce a matrix: its name, or its size and type.
_ANNOUNCEMENT = re.compile(
    rf"\s*(?:{_PROMPT}\s*(?:{_NAME})?|{_NAME}\s*=|\d+(?:[×x]\d+|-element) [A-Za-z].*(?::|double|matrix))\s*"
)
_FUNCTION = r"(?:(?:np|numpy|jnp|torch)\.)?(?:[aA]rray|asarray|matrix|tensor)\("
_JULIA_TYPE = r"(?:Complex|Float|Int|Real|Number|Any|Vector)\w*(?:\{[\w{}, ]*\})?"
_OPENING = re.compile(
    rf"^[ \t]*(?:{_PROMPT}\s*)?(?:(?P<name>{_NAME})\s*=\s*)?(?:{_FUNCTION}|{_JULIA_TYPE})?(?P<bracket>[\[{{])",
    re.MULTILINE,
)
_WRAPPING = re.compile(rf"{_FUNCTION}|{_JULIA_TYPE}(?=\[)|(?<=\])(?:,\s*dtype=[\w.']+)?\)|//\s*MatrixForm")
_LEADING_COMMENTS = re.compile(r"\A(?:\s*\(\*.*?\*\))+", re.DOTALL)  # Mathematica's
_FENCES = re.compile(r"\A```\w*\n(.*)\n```\s*\Z", re.DOTALL)  # around what was pasted from Markdown
_BLOCK = re.compile(r"\s*Columns? \d+(?: (?:through|and) \d+)?:?\s*")
_SCALE = re.compile(r"\s*(?:Common scale factor is\s*)?(1\.0*e[-+]\d+)\s*\*\s*")
_REAL = r"(?:\d+\.\d*)(?:e[-+]\d+)?"
_NUMPY_COMPLEX = re.compile(rf"(-?{_REAL})( *)([-+]{_REAL}j)")


def matrix_rows(text: str) -> Lines:
    """Any other text keeps its lines."""
    text = _FENCES.sub(r"\n\1\n", text) if text.startswith("```") else text
    text = _LEADING_COMMENTS.sub(_as_line_ends, text)
    lines = _from_brackets(text) or list(enumerate(text.split("\n"), 1))
    start = next((index for index, (_, line) in enumerate(lines) if not _announces(line)), 0)
    lines = lines[start:]
    while lines and re.fullmatch(rf"\s*{_PROMPT}?\s*", lines[-1][1]):
        lines.pop()
    if any(_BLOCK.fullmatch(line) or _SCALE.fullmatch(line) for _, line in lines[:10]):
        lines = _from_display(lines)
    for number, line in lines if any(mark in text for mark in ("...", "…", "⋮")) else ():
        if re.search(r"\d\.?[a-z]*\s*,?\s(?:\.\.\.|…),?\s+-?\d|⋮|^\s*\.\.\.,?\s*$", line):
            raise InputError(f"line {number}: the matrix was shortened when it was printed; save the whole of it")
    is_from_numpy = "j" in text and (".j" in text or re.search(r"(?m)^[ \t]*\[\[.*j", text))
    return _with_whole_numpy_numbers(lines) if is_from_numpy else lines


def _announces(line: str) -> bool:
    return not line.strip() or bool(_ANNOUNCEMENT.fullmatch(line))


def _as_line_ends(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")


def _from_brackets(text: str) -> Lines | None:
    """[[1, 0], [0, 1]], {{1, 0}, {0, 1}} or [1 0; 0 1], perhaps with a name; or a list on each line."""
    if not ("[" in text or "{" in text) or not (opening := _OPENING.search(text)):
        return None
    if text.count('"', 0, opening.start()) % 2:  # within a quoted name
        return None
    first_line = text.count("\n", 0, opening.start("bracket")) + 1
    body = re.sub(r"(?m)(?:^|(?<=[\s;,\]]))(?:#|%(?![\s,;\]]*[,;\]])).*", "", text[opening.start("bracket") :])
    found = _innermost_lists(_WRAPPING.sub(_as_line_ends, body), opening["bracket"], first_line)
    if found is None:
        return None
    lists, is_nested, rest = found
    if rest.strip(" \t\n;,"):
        below = [line for line in rest.split("\n")[1:] if "=" not in rest or not set(line) & set("=]}")]
        is_above_a_table = any(re.search(r"\d", line) for line in below)
        if is_above_a_table or re.match(r"[,;\t] *-?\d", rest) or not (is_nested or opening["name"]):
            return None  # the brackets belong to a title or a label
        if names := re.findall(rf"({_NAME})\s*=", rest):
            raise InputError(f"it holds {quoted([opening['name'] or 'a matrix', *names])}; keep the one matrix")
        raise InputError(f"cannot tell what {rest.strip()[:20]!r} does to the matrix; work it into the numbers")
    above = list(enumerate(text[: opening.start()].split("\n"), 1))
    rows = [(number, line) for number, line in above if not _announces(line)]
    for number, entries in lists:
        # A list wraps over lines, but in one pair of brackets a line is a row, unless it ends in three dots.
        entries = re.sub(r"\\\n\s*" if is_nested else r"\.\.\.[ \t]*\n", "" if is_nested else " ", entries)
        for offset, line in enumerate([entries.replace("\n", " ")] if is_nested else entries.split("\n")):
            rows += [(number + offset, row.strip().rstrip(",")) for row in line.split(";")]
    return rows


def _innermost_lists(body: str, opening: str, line: int) -> tuple[Lines, bool, str] | None:
    """What is in them, whether they lie in another list, and what follows. None if the brackets do not match."""
    closing = {"[": "]", "{": "}"}[opening]
    lists: Lines = []
    depth = deepest = position = 0
    previous = closing
    for bracket in re.finditer(f"[{re.escape(opening + closing)}]", body):
        between = body[position : bracket.start()]
        if (previous, bracket[0]) == (opening, closing):
            lists.append((line, between))
        elif between.strip(" \t\n;,\\") or (deepest > 1 and not depth):
            return None if depth else (lists, deepest > 1, body[position:])
        line += between.count("\n")
        depth += 1 if bracket[0] == opening else -1
        deepest, position, previous = max(deepest, depth), bracket.end(), bracket[0]
        if deepest > 2:
            raise InputError("it holds a list of matrices; save those as JSON, .npy or .mat, or write a ket a row")
    if depth > 0 and deepest > 1:
        raise InputError(f"a {opening} is never closed; the file may have been cut short")
    return None if depth else (lists, deepest > 1, body[position:])


def _from_display(lines: Lines) -> Lines:
    """MATLAB and Octave print a wide matrix in blocks of columns, and take out a common factor."""
    scale = next((match[1] for _, line in lines if (match := _SCALE.fullmatch(line))), None)
    lines = [(number, line) for number, line in lines if line.strip() and not _SCALE.fullmatch(line)]
    groups = itertools.groupby(lines, lambda item: bool(_BLOCK.fullmatch(item[1])))
    blocks = [list(block) for is_heading, block in groups if not is_heading]
    if len(set(map(len, blocks))) != 1:
        raise InputError("its blocks of columns differ in length", remedies=["copy the whole matrix, and nothing else"])
    rows = [(parts[0][0], "  ".join(line for _, line in parts)) for parts in zip(*blocks, strict=True)]
    return [(number, re.sub(r"[\d.]+", rf"\g<0>{scale.lstrip('1.0')}", row)) for number, row in rows] if scale else rows


def _with_whole_numpy_numbers(lines: Lines) -> Lines:
    """NumPy gives every entry both parts, and pads all real parts but the longest: 0.6 -0.48j beside 0.64+0.j."""
    rows = [line for _, line in lines if re.match(r"\s*-?\d", line)]
    is_complex = not any(_NUMPY_COMPLEX.sub("", row).strip() for row in rows)
    if not is_complex or all(match[2] for row in rows for match in _NUMPY_COMPLEX.finditer(row)):
        return lines
    return [(number, _NUMPY_COMPLEX.sub(r"\1\3", line)) for number, line in lines]
