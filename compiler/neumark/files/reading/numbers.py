"""Numbers as Python, NumPy, MATLAB, Mathematica and people write them. Expressions are parsed, never executed."""

import cmath
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np

from neumark.errors import InputError, notify
from neumark.numerics.arrays import Complex

_LONGEST = 200
_DEEPEST = 20
_DEGREE = cmath.pi / 180
_CONSTANTS = {"i": 1j, "j": 1j, "im": 1j, "pi": cmath.pi, "e": cmath.e}
_FUNCTIONS: dict[str, Callable[[complex], complex]] = {
    "sqrt": lambda value: cmath.sqrt(value + 0),  # adding 0 clears a negative zero, which would pick the other root
    "exp": cmath.exp,
    "cos": cmath.cos,
    "sin": cmath.sin,
    "tan": cmath.tan,
    "radians": lambda degrees: degrees * _DEGREE,
}
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "⁄": "/", "π": " pi ", "√": " sqrt "}
    | {"º": "°", "˚": "°"}
    | {"ⅈ": "i", "[": "(", "]": ")", "{": "(", "}": ")", "½": "(1/2)", "¼": "(1/4)", "¾": "(3/4)"}
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|sqrt|exp|cos|sin|tan|radians|pi|im|\S")
_POLAR = re.compile(r"([^∠]+)∠([^∠]+?)\s*(°|deg|rad)?")
_SELF_CONTAINED = re.compile(
    r"(?:\d\.?E[-+]?\d|[\d\s.+*/^()-]|(?:SQRT|EXP|COS|SIN|TAN|RADIANS)\(|PI\(\))+", re.IGNORECASE
)
# Stands for a workbook's formula that has no value yet. It is spelt like a spreadsheet's own errors.
UNCOMPUTED = "#UNCOMPUTED!"
# A whole number beyond 2π.
_LIKE_DEGREES = re.compile(r"(cos|sin|tan)[(\[]\s*-?([7-9]|[1-9]\d+)(?:\.0*)?\s*[)\]]", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/])\d{1,2}\1\d{1,4}")


def parse_number(text: str, *, percent: bool = False) -> complex:
    """The finite value of `text`. With `percent`, a trailing % divides by 100."""
    in_percent = percent and text.rstrip().endswith("%")
    try:
        value = _value(text.strip()[:-1]) / 100 if in_percent else _value(text.strip())
        if not cmath.isfinite(value):
            raise InputError("it is NaN or infinite")
    except (InputError, ArithmeticError, ValueError) as error:
        reason = error if isinstance(error, InputError) else "it divides by zero or overflows"
        shown = text if len(text) < 40 else text[:37] + "..."
        raise InputError(f"cannot read {shown!r} as a number: {reason}") from None
    return value


def _value(text: str) -> complex:
    if _is_bracketed(text):
        raise InputError("spreadsheets mark negative numbers with such brackets", remedies=["write a sign instead"])
    with suppress(ValueError):
        return complex(text.replace("_", "?"))  # Python alone reads 1_000
    if text == UNCOMPUTED:
        raise InputError("its formula has no saved value; open the workbook, recalculate all cells, and save it")
    if len(text) > _LONGEST or not (polar := _POLAR.fullmatch(text)):
        return _Expression(text).value()
    size, angle = _Expression(polar[1]).value(), _Expression(polar[2]).value()
    if angle and not (polar[3] or re.search("pi|π", polar[2], re.IGNORECASE)):
        raise InputError("its angle has no unit", remedies=["add ° or rad"])
    return size * cmath.exp(1j * angle * (_DEGREE if polar[3] in ("°", "deg") else 1))


def formula_value(formula: str) -> float | None:
    """What a spreadsheet makes of a formula of plain numbers. None for any other, such as one that names a cell."""
    if not _SELF_CONTAINED.fullmatch(formula):
        return None
    try:
        value = _Formula(formula.upper().replace("PI()", "pi")).value()
    except (ArithmeticError, ValueError):
        return None
    return None if value.imag else value.real


def plain_numbers(cells: list[Any]) -> Complex | None:
    """The quick way through a row of numbers as Python writes them. Any other gives None, and a look at its angles."""
    try:
        values = np.array(list(map(complex, cells)), dtype=complex)
    except (ValueError, OverflowError):
        if match := _LIKE_DEGREES.search(" ".join(map(str, cells))):
            notify(f"read the angle of {match[0]} in radians; for degrees, write {match[1]}({match[2]}°)")
        return None
    unclear = any("_" in cell or _is_bracketed(cell) for cell in cells if type(cell) is str)
    return values if np.isfinite(values).all() and not unclear else None


def parse_real(text: str, *, percent: bool = False) -> float:
    value = parse_number(text, percent=percent)
    if value.imag:
        raise InputError(f"expected a real number, not {text!r}")
    return value.real


def _is_bracketed(text: str) -> bool:
    return text[:1] == "(" and bool(re.fullmatch(r"\(\s*[\d.]+(?:[eE][-+]?\d+)?\s*\)", text))


def is_number(text: str) -> bool:
    try:
        parse_number(text, percent=True)
    except InputError:
        return False
    return True


def looks_numeric(text: str) -> bool:
    """A number, or a failed attempt at one: nothing that could be a name."""
    attempt = r"[-+−(]*\d*[.,]\d+\S*|[-+−]?(?:nan|inf(?:inity)?)|#[a-z/0]+[!?]"
    attempt += r"|.*(?:(?:sqrt|cos|sin|tan|exp)d?(?:[(\[]| ?\d+°)|[√∠]|\d[/÷^*][\d(]).*"
    return is_number(text) or bool(re.fullmatch(attempt, text.strip(), re.IGNORECASE))


class _Expression:
    """Recursive descent over + − * / ^, brackets, i, pi, e and a few functions, in floating point."""

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise InputError(f"it is longer than {_LONGEST} characters")
        if _DATE.fullmatch(text) or re.search(r"\d\s*[½¼¾]", text):
            raise InputError("it looks like a date or a mixed fraction", remedies=["write it as a decimal"])
        text = re.sub(r"[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda found: f"^({found[0].translate(_SUPERSCRIPTS)})", text)
        text = re.sub(
            r"`[\d.]*|\b(?:np|numpy|c?math)\.(?:(?:float|complex|int)\d+)?", "", text.translate(_SPELLINGS).lower()
        )
        text = re.sub(r"\*?\s*deg(?:rees?)?\b", "°", text.replace("deg2rad", "radians"))
        text = re.sub(r"(cos|sin|tan)d\(([^()]*)\)", r"\1((\2)°)", text)  # MATLAB's
        if "°" in text and not re.search(r"cos|sin|tan|exp|e\s*(?:\^|\*\*)", text):
            raise InputError("an angle is no amplitude", remedies=["write it like cos(20°), exp(i*20°) or 0.8∠20°"])
        self.tokens = _TOKEN.findall(text.replace("*^", "e").replace("**", "^"))[::-1]
        if max(accumulate((sign == "(") - (sign == ")") for sign in text), default=0) > _DEEPEST:
            raise InputError("it is nested too deeply")

    def value(self) -> complex:
        value = self._sum()
        if self.tokens:
            raise self._unexpected()
        return value

    def _take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def _unexpected(self) -> InputError:
        found = f"unexpected {self.tokens[-1]!r}" if self.tokens else "something is missing"
        return InputError(found, remedies=["write it like 0.5, 0.6+0.8i, 1/sqrt(2) or exp(i*pi/4)"])

    def _sum(self) -> complex:
        value = self._product()
        while sign := self._take("+", "-"):
            value = value + self._product() if sign == "+" else value - self._product()
        return value

    def _product(self) -> complex:
        value, is_loose = self._factor()
        while self.tokens:
            operator = self._take("*", "/")
            if operator is None and self.tokens[-1] not in (*_CONSTANTS, *_FUNCTIONS, "("):
                if not (self.tokens[-1][-1].isdigit() and value == 1j):  # engineers write j0.5
                    break
            elif operator is None and is_loose:
                raise InputError("it is unclear how far the /, ^ or √ reaches; add * or brackets, as in (1/2)*i")
            factor, is_loose = self._factor()
            value, is_loose = (value / factor, True) if operator == "/" else (value * factor, is_loose)
        return value

    def _factor(self) -> tuple[complex, bool]:
        """Its value, and whether a reader might take what follows it without a * as part of it."""
        if sign := self._take("+", "-"):
            value, is_loose = self._factor()
            return (value if sign == "+" else -value), is_loose
        function = self._take(*_FUNCTIONS)
        is_loose = function is not None and self.tokens[-1:] != ["("]
        if is_loose and function != "sqrt" and self.tokens[-2:-1] != ["°"]:  # only as in √2 and sin 20°
            raise self._unexpected()
        value = _FUNCTIONS[function](self._atom()) if function else self._atom()
        if self._take("^"):
            is_loose = self.tokens[-1:] != ["("]
            value = (value + 0) ** self._factor()[0]
        return value, is_loose

    def _atom(self) -> complex:
        if self._take("("):
            value = self._sum()
            if not self._take(")"):
                raise self._unexpected()
        elif name := self._take(*_CONSTANTS):
            value = complex(_CONSTANTS[name])
        elif self.tokens and any(character.isdecimal() for character in self.tokens[-1]):
            value = complex(self.tokens.pop().replace("d", "e"))
        else:
            raise self._unexpected()
        return value * _DEGREE if self._take("°") else value


class _Formula(_Expression):
    """In a spreadsheet a sign binds before a power, and powers go from the left: −2^2 is 4, and 2^3^2 is 64."""

    def _factor(self) -> tuple[complex, bool]:
        value = self._base()
        while self._take("^"):
            value = (value + 0) ** self._base()
        return value, False

    def _base(self) -> complex:
        if sign := self._take("+", "-"):
            return self._base() if sign == "+" else -self._base()
        function = self._take(*_FUNCTIONS)
        return _FUNCTIONS[function](self._atom()) if function else self._atom()
