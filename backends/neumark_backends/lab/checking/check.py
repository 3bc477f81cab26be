"""Hold measured counts against the prediction, and against the best that other measurements could do."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neumark import Program
from neumark.errors import InputError, notify, quoted
from neumark.for_backends import FilePath, Option
from neumark_backends.chip.prediction.intervals import Rate
from neumark_backends.chip.prediction.simulation import Experiment, simulate_experiment
from neumark_backends.lab.checking import rivals
from neumark_backends.lab.checking.goodness_of_fit import GoodnessOfFit
from neumark_backends.lab.checking.overlaps import Overlaps
from neumark_backends.lab.checking.tally import Tally
from neumark_backends.lab.data.counts_file import Counts, read_counts

_LEAST_ALPHA = 1e-4
# The test simulates at least this many experiments, and so many that this many of them fail by chance.
_FEWEST_DRAWS, _DRAWS_IN_THE_TAIL = 1999, 20
_MOST_DRIFT_DB = 3


@dataclass(frozen=True)
class Deviation:
    state: str
    detector: str
    observed: int
    expected: float
    p_value: float  # two-sided, and multiplied by the number of cells


@dataclass(frozen=True, eq=False, repr=False)
class CountsCheck(Tally):
    """What `check_counts` found in the file at `path`. Its docstring explains the attributes."""

    path: FilePath
    alpha: float
    seed: int
    overlaps: Overlaps | None

    @cached_property
    def _fit(self) -> GoodnessOfFit:
        return GoodnessOfFit(self.counts.clicks, self.chances, self.possible_chances)

    @cached_property
    def p_value(self) -> float:
        draws = max(_FEWEST_DRAWS, int(_DRAWS_IN_THE_TAIL / self.alpha))
        return self._fit.p_value(draws, np.random.default_rng(self.seed))

    @property
    def consistent(self) -> bool:
        return self.p_value > self.alpha

    @cached_property
    def deviations(self) -> tuple[Deviation, ...]:
        """The cells that fail a test of their own or, if none does, the one that comes nearest."""
        if self.consistent:
            return ()
        p_values, deviations = self._fit.cell_p_values(), []
        cells = np.argwhere(p_values <= max(self.alpha, p_values.min())).tolist()
        for row, column in sorted(cells, key=lambda cell: p_values[*cell]):
            state, detector = self.program.ensemble.labels[row], self.counts.names[column]
            observed, expected = int(self.counts.clicks[row, column]), float(self._fit.expected[row, column])
            deviations.append(Deviation(state, detector, observed, expected, min(float(p_values[row, column]), 1.0)))
        return tuple(deviations)

    @property
    def compared(self) -> dict[str, Rate] | None:
        """The rates to hold against other measurements. They must tell how often there was no verdict."""
        return (self.corrected or self.per_photon) if self.program.names_states else None

    @property
    def bound(self) -> float | None:
        return self.program.bound if self.program.strategy.promise.maximises == "success" else None

    @property
    def exceeds_bound(self) -> bool:
        return self.bound is not None and "right" in self.rates and self.rates["right"].low > self.bound

    @cached_property
    def min_error(self) -> float | None:
        return rivals.least_error(self.program) if self.program.names_states else None

    @cached_property
    def projective_success(self) -> float | None:
        return rivals.projective_success(self.program) if self.program.names_states else None

    @cached_property
    def least_error(self) -> float | None:
        return rivals.least_error(self.program, self.compared["inconclusive"].value) if self.compared else None

    @cached_property
    def below_least_error(self) -> bool | None:
        return self._is_impossible(self.compared) if self.compared and self.least_error is not None else None

    @cached_property
    def objection(self) -> str | None:
        """Why these counts support no claim at all."""
        if not self.consistent:
            return "the counts do not fit the prediction"
        if not self.compared:
            return "the inconclusive ports were not counted and the shots are not known"
        if self.per_photon and self._is_impossible(self.per_photon):  # which no loss can explain
            return "no measurement of these states gives so many right verdicts for each photon sent"
        return None

    @property
    def has_designed_states(self) -> bool:
        """False if two states were measured to overlap less than they should, which makes the rivals stronger."""
        return self.overlaps is None or all(pair.designed <= pair.high for pair in self.overlaps.pairs)

    @property
    def beats_min_error(self) -> bool | None:
        return None if self.min_error is None else self.has_designed_states and self._errs_less_than(self.min_error)

    @property
    def beats_measured_min_error(self) -> bool | None:
        least = self.overlaps.min_error if self.overlaps else None
        return None if least is None else self._errs_less_than(least)

    @property
    def beats_projective(self) -> bool | None:
        if self.projective_success is None:
            return None
        # A success that these states do not allow was raised by post-selection, unless it is for each photon sent.
        rates = self.per_photon if self.below_least_error else self.compared
        is_earned = self.has_designed_states and not self.objection
        return is_earned and rates is not None and rates["right"].low > self.projective_success

    def __repr__(self) -> str:
        rates = "".join(f", {kind} {found}" for kind, found in self.rates.items())
        return f"<CountsCheck: {'consistent' if self.consistent else 'NOT consistent'}, p = {self.p_value:.2g}{rates}>"

    def _is_impossible(self, rates: dict[str, Rate]) -> bool:
        """Whether the error is below the least one, even at the high ends of both intervals."""
        return rates["wrong"].high < (rivals.least_error(self.program, rates["inconclusive"].high) or 0.0)

    def _errs_less_than(self, error: float) -> bool:
        if self.objection or not self.compared:
            return False
        return max(self.rates["wrong_share"].high, self.compared["wrong_share"].high) < error


def check_counts(
    program: Program,
    path: FilePath,
    expected: Experiment | None = None,
    *,
    alpha: float = 0.01,
    seed: int = 0,
    encoding: str | None = None,
    shots: int | None = None,
    coupling_drift: float = 0.0,
    columns: Mapping[str, str] | None = None,
    overlaps: Overlaps | None = None,
) -> CountsCheck:
    r"""Test whether measured photon counts fit the prediction.

    The test looks only at how each state's single clicks are shared among the detectors in the file, so the brightness
    of your source does not matter. Counts that do not fit raise no exception, so look at `consistent`.

    Parameters
    ----------
    program : Program
        The states and their measurement.
    path : str or Path
        The counts file, usually with a row for each state and a column for each port. docs/formats.md has its forms.
    expected : Experiment, optional
        The prediction from `simulate_experiment`. By default it is that of the ideal program. For an unambiguous
        measurement that allows no wrong click at all, so a single dark count fails the test.
    alpha : float, default 0.01
        The highest probability with which correct counts may fail the test by chance, from 0.0001 to 0.5.
    seed : int, default 0
        The seed of the random draws from which the p-value is found.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1252".
    shots : int, optional
        The number of times that each state was sent, unless the file has a column "shots" or "lost".
    coupling_drift : float, default 0.0
        How far the coupling of each output's fibre may have drifted, as a standard deviation in dB.
    columns : dict, optional
        What columns with unusual headings hold, such as ``{"APD A": "port 0", "T2": "ignore"}``.
    overlaps : Overlaps, optional
        The result of `measured_overlaps`. Without it, the states are taken to be those of the program.

    Returns
    -------
    CountsCheck
        The result, with these attributes.

        - `consistent` is True if the `p_value` of the test is above `alpha`.
        - `deviations` lists the counts that disagree most, if the test failed. Each has its `state` and `detector`, the
          `observed` and `expected` counts, and its own `p_value`.
        - `rates` is a dictionary with the shares "right", "wrong" and "inconclusive" of the single clicks, weighted by
          the priors, and the "wrong_share" of the verdicts. Each has a `value`, and the ends `low` and `high` of its
          95% interval. Only the last is given if inconclusive ports that matter were not counted. If the verdicts name
          no states, there are only "conclusive" and "inconclusive".
        - `corrected` has the same after each click is divided by the efficiency of its port, and `per_photon` the same
          for each photon sent. The first is None if ports are missing, and the second if the shots are not known.
        - `exceeds_bound` is True if the whole interval of ``rates["right"]`` lies above the program's proven `bound` on
          the success. Unequal losses and wrong verdicts can cause that.
        - `min_error` is the least error of any measurement that always answers, `projective_success` the success of the
          best projective one that is never wrong, and `least_error` the least error at the measured inconclusive rate.
        - `beats_min_error`, `beats_measured_min_error`, `beats_projective` and `below_least_error` compare the counts
          with those, by the rules of docs/checking.md. A comparison that cannot be made is None. If the counts support
          no claim at all, `objection` says why.

    Raises
    ------
    InputError
        If the file cannot be read, or does not have this program's states and detectors.

    Examples
    --------
    Port 1 is this program's inconclusive detector.

    >>> import pathlib
    >>> import neumark
    >>> import neumark_backends as backends
    >>> program = neumark.compile([[1, 0], [0.6, 0.8]], labels=["H", "tilted"])
    >>> lines = ["state,port 0,port 1,port 2", "H,409,590,1", "tilted,0,612,388"]
    >>> _ = pathlib.Path("counts.csv").write_text("\n".join(lines))
    >>> backends.check_counts(program, "counts.csv").consistent  # one click is wrong
    False
    >>> expected = backends.simulate_experiment(program, setup=backends.Setup(dark_counts=1e-3, efficiency=0.6))
    >>> check = backends.check_counts(program, "counts.csv", expected)
    >>> check.consistent, round(check.min_error, 6), check.beats_min_error
    (True, 0.1, True)
    >>> round(check.projective_success, 6), check.beats_projective, check.exceeds_bound
    (0.32, True, False)
    """
    if not _LEAST_ALPHA <= alpha <= 0.5:
        raise InputError(f"{Option('alpha')} must lie between {_LEAST_ALPHA:g} and 0.5")
    if not 0 <= coupling_drift <= _MOST_DRIFT_DB:
        raise InputError(f"{Option('coupling_drift')} must lie between 0 and {_MOST_DRIFT_DB} dB")
    expected = expected or simulate_experiment(program)
    counts = read_counts(path, program, expected.outcomes, encoding, watched=expected.detectors, columns=columns)
    counts = _of_watched_ports(counts, expected)
    if shots is not None:
        if not (most := counts.clicks.sum(axis=1).max()) <= shots < 2**53:
            raise InputError(f"{Option('shots')} must be below 2^53, and at least the {most} clicks of one state")
        counts = replace(counts, shots=np.full(len(counts.clicks), shots))
    check = CountsCheck(expected, counts, coupling_drift, path, alpha, seed, overlaps)
    if expected.may_count_detectors_twice:
        equal_counters = replace(expected.setup, efficiency=float(np.max(expected.setup.efficiency)))
        other = replace(check, expected=replace(expected, setup=equal_counters))
        if other.p_value >= check.p_value:
            notify("the counts fit no worse if these are the same counters, so we take their differences only once")
            check = other
    if not check.is_complete:
        notify("some inconclusive ports have no counts, so among the clicks we give only the rate among verdicts")
    elif silent := [program.ensemble.labels[state] for state in np.flatnonzero(~counts.clicks.any(axis=1))]:
        raise InputError(f"{path}: state {quoted(silent)} has no counts, even at the inconclusive ports; count again")
    return check


def _of_watched_ports(counts: Counts, expected: Experiment) -> Counts:
    """A column of zeros for a port without a detector does not say that no light went there."""
    kept = [column for column, ports in enumerate(counts.ports) if not ports or expected.watched[list(ports)].any()]
    if stray := [name for k, name in enumerate(counts.names) if k not in kept and counts.clicks[:, k].any()]:
        notify(f"left out the counts of {quoted(stray)}, because the chip file's 'detectors' has no detector there")
    ports, names = tuple(counts.ports[k] for k in kept), tuple(counts.names[k] for k in kept)
    return replace(counts, clicks=counts.clicks[:, kept], ports=ports, names=names)
