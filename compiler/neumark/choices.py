"""What a user can ask for. This module imports nothing heavy, so that `--help` stays instant."""

from dataclasses import dataclass
from numbers import Integral, Real

from neumark.advice import Option
from neumark.errors import InputError, quoted

LAYOUTS = ("compact", "sparse", "clements", "reck", "two-level")
SOLVERS = ("native", "cvxpy")


@dataclass(frozen=True)
class Promise:
    """What a strategy promises. Layouts, files, tables and checks ask this, and never the strategy's name."""

    module: str | None  # of frontend/strategies, whose `find` gives the measurement. None if the user gives it
    maximises: str | None = "success"  # what the proven bound is on. None if only the statistics are promised
    options: tuple[str, ...] = ()  # the probabilities that the user may set
    never_wrong: bool = False  # unless an option allows errors
    equal_success: bool = False
    highest_confidence: bool = False
    rules_out: bool = False  # verdict k says that the state was not state k
    keeps_output_phases: bool = False
    file_version: int = 1  # the first version of the program file that knows the strategy

    @property
    def is_given(self) -> bool:
        """A given POVM or unitary must be right for any input, and not only for the states."""
        return self.module is None


_ERROR_LIMITS = ("max_error", "inconclusive")
PROMISES = {
    "optimal": Promise("most_success", options=("min_success", *_ERROR_LIMITS), never_wrong=True),
    "equal": Promise("most_success", never_wrong=True, equal_success=True),
    "min-error": Promise("most_success", options=_ERROR_LIMITS),
    "max-confidence": Promise("max_confidence", maximises="rate of verdicts", highest_confidence=True),
    "square-root": Promise("square_root", maximises=None, file_version=2),
    "exclude": Promise("most_success", options=_ERROR_LIMITS, rules_out=True, file_version=2),
    "povm": Promise(None, maximises=None),
    "unitary": Promise(None, maximises=None, keeps_output_phases=True),
}
STRATEGIES = tuple(name for name, promise in PROMISES.items() if not promise.is_given)


def check_choice(what: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {what} {value!r}", remedies=[f"choose from {quoted(choices)}"])


@dataclass(frozen=True)
class Strategy:
    """A strategy as the user chose it: with at most one of three probabilities, and perhaps a limit on modes."""

    name: str = "optimal"
    min_success: float | None = None
    max_error: float | None = None
    inconclusive: float | None = None
    modes: int | None = None

    def __post_init__(self) -> None:
        if self.name not in tuple(PROMISES):
            check_choice("strategy", self.name, STRATEGIES)
        for option, value in self.options.items():
            flag = Option(option)
            if not isinstance(value, Real) or not 0 <= value <= 1:
                raise InputError(f"{flag} is a probability, between 0 and 1, not {value!r}")
            if option not in self.promise.options:
                raise InputError(f"{flag} does not go with the strategy {self.name!r}; leave out one of them")
            object.__setattr__(self, option, float(value))
        if len(self.options) > 1:
            flags = " and ".join(str(Option(name)) for name in self.options)
            raise InputError(f"{flags} exclude each other", remedies=["choose one"])
        if self.inconclusive == 1:
            raise InputError(f"{Option('inconclusive', 1)} would never answer", remedies=["choose a rate below 1"])
        if self.modes is not None:
            if not isinstance(self.modes, Integral) or isinstance(self.modes, bool) or self.modes < 1:
                raise InputError(f"{Option('modes')} is a whole number, at least 1, not {self.modes!r}")
            if not self.takes_modes:
                raise InputError(
                    f"{Option('modes')} needs a measurement with no errors and no floor: the strategy 'optimal', or "
                    f"'exclude' with {Option('max_error', 0)}"
                )
            object.__setattr__(self, "modes", int(self.modes))

    @property
    def promise(self) -> Promise:
        return PROMISES[self.name]

    @property
    def options(self) -> dict[str, float]:
        values = {"min_success": self.min_success, "max_error": self.max_error, "inconclusive": self.inconclusive}
        return {option: value for option, value in values.items() if value is not None}

    @property
    def is_unambiguous(self) -> bool:
        if self.max_error is not None:
            return self.max_error == 0
        return self.promise.never_wrong and self.inconclusive is None

    @property
    def takes_modes(self) -> bool:
        return self.is_unambiguous and not self.promise.equal_success and not self.min_success

    def __str__(self) -> str:
        options = [f"{option.replace('_', '-')} {value:g}" for option, value in self.options.items()]
        words = [self.name, *options] if self.promise.rules_out or not options else options
        return ", ".join(words) + (f" on at most {self.modes} modes" if self.modes else "")
