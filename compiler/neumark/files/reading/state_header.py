"""What the names in the header of a table of states mean."""

import re

from neumark.errors import notify
from neumark.files.reading.numbers import looks_numeric

LABELS = ("label", "labels", "name", "state", "state_label", "state_name")
GROUPS = ("group", "groups")
PRIOR = re.compile(r"(?:priors?|prob|probability|probabilities|weights?)(?:_(?:prob|probability|percent|pct))?")

_WORD = r"(?P<part>real|imaginary|imag|re|im)"
# These mean a part even when they stand alone. The loose ones do only beside their partner.
_PLAIN_PARTS = (rf"{_WORD}(?![a-z]{{2}})_?(?P<stem>.*)", rf"(?P<stem>.*?)_?(?<![a-z]{{2}}){_WORD}")
_LOOSE_PARTS = (
    *(rf"{word}(?P<stem>.+)" for word in (_WORD, "(?P<part>re|im)")),
    rf"(?P<stem>.+?){_WORD}",
    r"(?P<stem>.+?)_?(?P<part>[ri])",
    r"(?P<part>[ri])_?(?P<stem>\d+)",
)


def is_header(names: list[str]) -> bool:
    """`names` are as `plain_name` gives them."""
    count = len(names)
    as_pandas_writes = count > 2 and names == ["", *map(str, range(count - 1))]
    bit_strings = count > 2 and names == [f"{k:0{len(names[0])}b}" for k in range(count)]
    keywords = any(name in LABELS + GROUPS or PRIOR.fullmatch(name) for name in names[1:])
    priors_first = PRIOR.fullmatch(names[0]) and not all(re.fullmatch(r"[\d_]*", name) for name in names[1:])
    numbered_after_priors = PRIOR.fullmatch(names[0]) and count > 2 and names[1:] == list(map(str, range(count - 1)))
    parts = sum(part is not None for part in complex_parts(names[:100])) > 1
    return bool(
        as_pandas_writes
        or bit_strings
        or names[0] in LABELS + GROUPS
        or keywords
        or priors_first
        or numbered_after_priors
        or parts
    )


def are_labels(cells: list[str]) -> bool:
    """Words, among which letters such as E and +i are no numbers, and nor are 0 and 1 beside a +."""
    numeric = [cell for cell in cells if looks_numeric(cell)]
    spelling = r"[-+−]?[eij]|[01]" if "+" in cells else r"[-+−]?[eij]"
    is_word = all(re.fullmatch(spelling, cell, re.IGNORECASE) for cell in numeric)
    return all(cells) and len(numeric) < len(cells) and is_word and len(set(numeric)) == len(numeric)


def complex_parts(names: list[str]) -> list[tuple[str, str] | None]:
    """For each name such as re0, Im(H) or a_r: "re" or "im", and the name of the amplitude."""

    def readings(name: str, patterns: tuple[str, ...]) -> list[tuple[str, str]]:
        name = re.sub(r"(?<=[a-z])_part\b|(?<=[a-z])_part(?=_)", "", name)
        matches = (re.fullmatch(pattern, name) for pattern in patterns) if not re.match(r"\d+_\d", name) else ()
        return [("re" if match["part"][0] == "r" else "im", match["stem"]) for match in matches if match]

    options = [readings(name, _PLAIN_PARTS + _LOOSE_PARTS) for name in names]
    every = {reading for found in options for reading in found}
    paired = [[(part, stem) for part, stem in found if {("re", stem), ("im", stem)} <= every] for found in options]
    return [next(iter(found + readings(name, _PLAIN_PARTS)), None) for name, found in zip(names, paired, strict=True)]


def numbered_order(titles: list[str]) -> list[int]:
    """Columns that count from 0 or 1, such as a2, a0, a1, go by their numbers, and any others by their places."""
    places = list(range(len(titles)))
    matches = [match for title in titles if (match := re.fullmatch(r"([^\W\d]*)\s?(\d{1,6})", title))]
    numbers = [int(match[2]) for match in matches]
    if len({match[1] for match in matches}) != 1 or sorted(numbers) not in (places, [place + 1 for place in places]):
        return places
    if numbers != sorted(numbers):
        notify("the columns of amplitudes are not in the order of their numbers; we went by the numbers")
    return sorted(places, key=numbers.__getitem__)
