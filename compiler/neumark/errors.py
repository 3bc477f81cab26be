"""The three ways in which Neumark speaks up: bad input, a failed check, and a notice."""

import unicodedata
import warnings
from collections.abc import Iterable

_CONTROLS = ("Cc", "Cs", "Cn", "Zl", "Zp")


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class CheckError(RuntimeError):
    """A result failed one of our own checks, or a device did, and was not handed out."""


class Notice(UserWarning):
    """The result stands, but the user should know something about it."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=3)


def quoted(names: Iterable[object], most: int = 8) -> str:
    """Names for a one-line message: 'a', 'b' and 'c', cut short after `most`."""
    words = [repr(name) for name in names]
    if len(words) > most:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def printable(text: str) -> str:
    """A user's text with its control characters spelled out, so that it stays text in a terminal or a picture."""
    return "".join(ascii(letter)[1:-1] if unicodedata.category(letter) in _CONTROLS else letter for letter in text)
