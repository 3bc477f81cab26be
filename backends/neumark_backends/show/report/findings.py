"""What a check of counts found, in the words and numbers that `check` and `report` share."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from neumark.for_backends import Option, Remedy, Rows, Words, probability
from neumark_backends.lab.checking.check import CountsCheck
from neumark_backends.lab.checking.overlaps import Overlaps

RATE_NAMES = {"right": "success", "wrong": "error", "wrong_share": "error among verdicts"}
_FAR_TOO_MANY = 1.5  # times the expected count
_RESULTS = (
    *("consistent", "p_value", "alpha", "deviations", "rates", "predicted", "corrected", "per_photon"),
    *("bound", "exceeds_bound", "min_error", "beats_min_error", "projective_success", "beats_projective"),
    *("least_error", "below_least_error", "objection", "overlaps", "beats_measured_min_error"),
)


def results(check: CountsCheck) -> dict[str, Any]:
    return {name: getattr(check, name) for name in _RESULTS}


def check_in_words(check: CountsCheck) -> Words:
    for table in _rate_tables(check):
        yield from (table, "")
    if check.overlaps:
        yield from (overlap_table(check.overlaps), "")
    yield from comparisons_in_words(check)
    yield fit_in_words(check)
    if check.deviations:
        yield deviation_table(check)


def _rate_tables(check: CountsCheck) -> Iterator[Rows]:
    """One for each treatment of the lost photons that the counts allow, unless it changes nothing."""
    measured = "measured [95% interval]"
    if check.rates:
        rows = ([RATE_NAMES.get(kind, kind), rate, _short(check.predicted[kind])] for kind, rate in check.rates.items())
        yield Rows(["of all clicks", measured, "predicted"], rows)
    for title, rates in check.fair_rates.items():
        if list(map(str, rates.values())) != list(map(str, check.rates.values())):
            yield Rows([title, measured], [[RATE_NAMES.get(kind, kind), rate] for kind, rate in rates.items()])


def deviation_table(check: CountsCheck) -> Rows:
    rows = [[d.state, d.detector, d.observed, _short(d.expected), f"{d.p_value:.2g}"] for d in check.deviations]
    return Rows(["state", "detector", "observed", "expected", "p"], rows)


def overlap_table(overlaps: Overlaps) -> Rows:
    rows = [[p.first, p.second, *(f"{v:.3f}" for v in (p.value, p.low, p.high, p.designed))] for p in overlaps.pairs]
    return Rows(["state", "with", "overlap", "at least", "at most", "designed"], rows)


def bounds_in_words(overlaps: Overlaps) -> Iterator[str]:
    if overlaps.max_success is not None:
        yield f"On such states, no unambiguous measurement has a success above {overlaps.max_success:.3g}."
        yield f"None that always answers has an error below {overlaps.min_error:.3g}."


def fit_in_words(check: CountsCheck) -> str:
    verdict = "fit" if check.consistent else "DO NOT FIT"
    return f"The counts {verdict} the prediction: p = {check.p_value:.2g}, alarm at {check.alpha:g}."


def basis_in_words(check: CountsCheck) -> str:
    """A referee should know if the prediction was itself measured."""
    if run := check.expected.run:
        trimmed = "the light that was measured under the same settings while trimming, with its errors"
        return trimmed if run.measured else "the model of the chip in its file"
    return "the Jones calculus of the set-up" if check.expected.hardware else "the ideal circuit"


def comparisons_in_words(check: CountsCheck) -> Iterator[str]:
    if check.exceeds_bound:
        yield f"The success among clicks EXCEEDS THE PROVEN BOUND of {_short(check.bound)}."
        yield " ".join(_why_it_exceeds(check))
    if not check.program.names_states:
        return
    yield f"No advantage is claimed, because {check.objection}." if check.objection else _what_is_assumed(check)
    if not check.has_designed_states:
        yield "The states overlap less than designed, so the rivals of the designed states prove nothing."
    if check.least_error is not None and check.compared:
        yield (
            f"At the measured inconclusive rate of {_short(check.compared['inconclusive'].value)}, the least possible "
            f"error is {_short(check.least_error)}, and the measured one is {_short(check.compared['wrong'].value)}."
        )
    if check.below_least_error:
        cause = "some unequal losses were not corrected for" if check.corrected else "more photons were sent"
        yield (
            f"No measurement of these states does so well. Unless that is chance, {cause}, or the states overlap less "
            "than the program says."
        )
    if check.projective_success is not None:
        yield (
            f"The success {_beats(check.beats_projective)} {_short(check.projective_success)}, the most of any "
            "projective measurement that is never wrong."
        )
    if check.min_error is not None:
        yield (
            f"The error among verdicts {_beats(check.beats_min_error)} {_short(check.min_error)}, the least of any "
            "measurement that always answers."
        )
    if check.overlaps and check.overlaps.min_error is not None:
        yield (
            f"It {_beats(check.beats_measured_min_error)} {_short(check.overlaps.min_error)}, which is a lower bound "
            "on that error for any states with the measured overlaps."
        )


def likely_remedies(check: CountsCheck) -> list[str | Remedy]:
    """For counts that do not fit. Unequal ports move the large counts, and cannot much change the small ones."""
    worst = check.deviations[0]
    if worst.observed > _FAR_TOO_MANY * worst.expected and not check.below_least_error:
        lacking = Option("dark_counts"), Option("phase_noise"), Option("chip")
        return [
            Remedy("a port is far too bright, so add what the prediction lacks, such as {}, {} or the {}", *lacking),
            "measure the drift and the background with `neumark trim`, using these photons",
        ]
    return [
        Remedy("if the detectors differ, give each its own {}", Option("efficiency")),
        Remedy("if the fibres have moved, allow for it with {}", Option("coupling_drift")),
        "if the phases have drifted, run `neumark trim`",
    ]


def budget(check: CountsCheck) -> list[dict[str, Any]]:
    """Each cause of wrong verdicts, with its share of all verdicts and what lowers it. They add up as predicted."""
    expected = check.expected

    def wrong_share(**changes: float) -> float:
        other = replace(expected, setup=replace(expected.setup, **changes))
        return replace(check, expected=other).predicted["wrong_share"]

    steady = wrong_share(phase_noise=0)
    if expected.run and (of_chip := expected.run.budget()):
        # The chip's own budget knows nothing of unequal detectors, which scale it a little.
        total = sum(share for _, share, _ in of_chip.rows()) or 1.0
        rows = [(cause, share * steady / total, remedy) for cause, share, remedy in of_chip.rows()]
    else:
        design, of_light = check.program.measurement, wrong_share(phase_noise=0, dark_counts=0)
        allowed = design.error and min(design.error / (design.error + design.total_success), of_light)
        rows = [
            ("the measurement as designed", allowed, "a stricter strategy"),
            ("flaws of the optics", of_light - allowed, "only the set-up: better parts and alignment"),
            ("dark counts", steady - of_light, "only the set-up: more light, or shorter gates"),
        ]
    rows.append(("phase noise", check.predicted["wrong_share"] - steady, "only the set-up: steadier phases"))
    return [{"cause": cause, "share": share, "remedy": remedy} for cause, share, remedy in rows]


def _what_is_assumed(check: CountsCheck) -> str:
    loss = "lost photons would have behaved like the others" if check.corrected else "the shots are right"
    states = "" if check.overlaps else ", and that the states overlap as designed"
    return f"These comparisons use the rates {next(iter(check.fair_rates))}. They assume that {loss}{states}."


def _why_it_exceeds(check: CountsCheck) -> Iterator[str]:
    yield "The bound holds for each photon sent, and counting only the clicks is post-selection."
    if check.corrected and str(check.corrected["right"]) != str(check.rates["right"]):
        yield f"Corrected for unequal ports, the success is {check.corrected['right']}."
    if check.corrected and check.corrected["right"].low > (check.bound or 0.0) and check.below_least_error is False:
        yield "The wrong verdicts can explain the excess, since a measurement that errs may answer more often."


def _beats(is_shown: bool | None) -> str:
    return "beats" if is_shown else "is not shown to beat"


def _short(value: float | None) -> str:
    return probability(value or 0.0, ".4g")
