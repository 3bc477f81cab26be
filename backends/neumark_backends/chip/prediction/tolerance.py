"""How a program fares over many chips, with and without re-tuning."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from neumark import Program
from neumark.errors import InputError, Notice, notify
from neumark.for_backends import Option, Real
from neumark_backends.chip.model.chip import Chip
from neumark_backends.chip.model.meshes import blank_chip
from neumark_backends.chip.prediction.apparatus import Buildable, BulkOptics
from neumark_backends.chip.prediction.intervals import Rate, rate
from neumark_backends.chip.prediction.random_chips import Spreads, miscalibrated, random_chip
from neumark_backends.chip.preparing.arrangements import lit_port, smallest_chip
from neumark_backends.chip.preparing.prepare import prepare_tables
from neumark_backends.chip.table.prediction import Prediction, prediction
from neumark_backends.chip.table.runs import Run, Tables
from neumark_backends.chip.tuning.make_table import make_table
from neumark_backends.chip.tuning.placement import placements
from neumark_backends.chip.tuning.search import TooLargeToRetune
from neumark_backends.progress import progress

QUANTILES = (0.05, 0.5, 0.95)
# By default a chip passes if its share of wrong verdicts is at most this far above the program's own.
_ADDED_WRONG_SHARE = 1e-3
_NO_TABLE = Prediction([], success=0.0, wrong_share=1.0)
_CONNECTION_WAIT_S = _WORKER_WAIT_S = 10


@dataclass(frozen=True, eq=False)
class Population:
    success: Real
    wrong_share: Real
    quantiles: dict[str, list[float]]
    passed: Rate


@dataclass(frozen=True, eq=False)
class ToleranceStudy:
    """A chip passes with a share of wrong verdicts up to `max_wrong` and a success of at least `min_success`."""

    untuned: Population
    retuned: Population
    max_wrong: float
    min_success: float
    noun: str = "chip"  # or "build", of a set-up of wave plates

    @property
    def populations(self) -> dict[str, Population]:
        return {"ideal phases" if self.noun == "chip" else "ideal angles": self.untuned, "re-tuned": self.retuned}


def study_tolerance(
    program: Program,
    design: Chip | BulkOptics | None = None,
    spreads: Spreads | None = None,
    *,
    chips: int = 100,
    seed: int = 0,
    jobs: int | None = None,
    max_wrong: float | None = None,
    min_success: float = 0.0,
    prepare: bool = False,
    port: int | None = None,
) -> ToleranceStudy:
    """Estimate the yield: the share of fabricated chips that will be good enough for a program.

    This draws random chips like the design. For each one it makes a table from an imperfect calibration, with and
    without re-tuning, and runs that table on the true chip.

    Parameters
    ----------
    program : Program
        The states and their measurement.
    design : Chip or Optics, optional
        The chip as it is designed. By default it is a Clements mesh that is just large enough. A set-up of wave plates
        brings its own errors, from `Optics.with_errors`. Each "chip" is then one build of it, and re-tuning chooses
        angles that allow for each plate's measured retardance.
    spreads : Spreads, optional
        The sizes of the errors of fabrication and of calibration. By default they are those of ``Spreads()``.
    chips : int, default 100
        The number of chips to draw.
    seed : int, default 0
        The seed of the random chips. The same seed gives the same numbers, however the work is spread.
    jobs : int, optional
        The number of processes that share the work, by default one. The chips go through joblib, so any
        `joblib.parallel_config` can spread them too.
    max_wrong : float, optional
        The highest share of wrong verdicts with which a chip passes. By default it is 0.001 above the program's own.
    min_success : float, default 0.0
        The least success, for each photon sent in, with which a chip passes.
    prepare : bool, default False
        Whether each chip also makes the states, as in `prepare_tables`.
    port : int, optional
        The lit input port with `prepare`. By default it is chosen as in `prepare_tables`.

    Returns
    -------
    ToleranceStudy
        `untuned` has the results with the phases of the ideal circuit, and `retuned` has those after re-tuning. Each
        has these attributes.

        - `success` and `wrong_share` are arrays with an entry for each chip. A chip for which no table could be made
          counts as a success of 0, with every verdict wrong.
        - `quantiles` is a dictionary with the 5%, 50% and 95% quantiles of "success" and of "wrong_share".
        - `passed` has the yield as its `value`, and the ends `low` and `high` of its 95% interval.

    Raises
    ------
    InputError
        If the program does not fit the design, its verdicts name no states, or an argument is out of its range.
    """
    if not program.names_states:
        remedy = "give its POVM a state for each element"
        raise InputError("this program's verdicts identify no states, so none is wrong", remedies=[remedy])
    if max_wrong is None:
        error = 0.0 if program.strategy.is_unambiguous else program.measurement.error
        max_wrong = min(error / (error + program.measurement.total_success) + _ADDED_WRONG_SHARE, 1.0)
    if not (0 < chips <= 10**6 and 0 <= max_wrong <= 1 and 0 <= min_success <= 1):
        raise InputError(
            f"{Option('chips')} must lie between 1 and a million, "
            f"and {Option('max_wrong')} and {Option('min_success')} between 0 and 1"
        )
    if design is None or isinstance(design, Chip):
        design, port = _checked_design(program, design, prepare, port)
        sample, noun = partial(_one_chip, program, design, spreads or Spreads(), port), "chip"
    elif spreads not in (None, Spreads()) or prepare:
        raise InputError(
            f"the flaws of chips and {Option('prepare')} do not apply to a set-up of wave plates, which has its own "
            "errors and its own preparing plates; leave them out"
        )
    else:
        sample, noun = partial(_one_build, program, design.apparatus(program)), "build"
    tasks = (joblib.delayed(_seeded)(sample, [seed, number]) for number in range(chips))
    results, arriving = [], joblib.Parallel(n_jobs=jobs, return_as="generator")(tasks)
    for number in range(1, chips + 1):
        with progress.stage(f"{noun} {number} of {chips}"):
            results.append(next(arriving))
    next(arriving, None)  # which lets joblib finish

    untuned, retuned = (_population(each, max_wrong, min_success) for each in zip(*results, strict=True))
    if noun == "chip" and (refused := np.count_nonzero(retuned.success == 0)):
        notify(f"{refused} of {chips} chips got no table, and count as failed; `neumark table` on the design says why")
    return ToleranceStudy(untuned, retuned, max_wrong, min_success, noun)


@contextmanager
def on_dask(scheduler: str) -> Iterator[None]:
    """Send joblib's work to the Dask scheduler at this address."""
    try:
        from distributed import Client

        client = Client(scheduler, timeout=_CONNECTION_WAIT_S)
    except ImportError:
        raise InputError("Dask is not installed", remedies=["run: pip install 'dask[distributed]'"]) from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler {scheduler!r}: {error}") from None
    with client, joblib.parallel_config(backend="dask", wait_for_workers_timeout=_WORKER_WAIT_S):
        try:
            joblib.effective_n_jobs(-1)  # it sends a first task, so that an adaptive cluster starts a worker
        except TimeoutError:
            remedy = f"start one with `dask worker {scheduler}`"
            raise InputError(f"the Dask scheduler {scheduler!r} has no workers", remedies=[remedy]) from None
        yield


def _population(predictions: Sequence[Prediction], max_wrong: float, min_success: float) -> Population:
    success, wrong_share = np.array([(one.success, one.wrong_share) for one in predictions]).T
    quantiles = {
        "success": np.quantile(success, QUANTILES).tolist(),
        "wrong_share": np.quantile(wrong_share, QUANTILES).tolist(),
    }
    passed = np.count_nonzero((wrong_share <= max_wrong) & (success >= min_success))
    return Population(success, wrong_share, quantiles, rate(np.array([passed]), np.array([len(success)]), np.ones(1)))


def _seeded(sample: Callable[[np.random.Generator], list[Prediction]], seed: list[int]) -> list[Prediction]:
    # The number of threads changes how sums round, and the search would amplify that.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=Notice):
        return sample(np.random.default_rng(seed))


def _one_build(program: Program, optics: Buildable, rng: np.random.Generator) -> list[Prediction]:
    return [prediction(program, optics.outcomes, powers) for powers in optics.random_build(rng)]


def _checked_design(program: Program, design: Chip | None, prepare: bool, port: int | None) -> tuple[Chip, int | None]:
    """A design that the program fits, and its lit port if it makes the states."""
    if design is None and prepare:
        design = smallest_chip(program, port)
    design = design or blank_chip(program.circuit.modes)
    design.check_calibrated()
    if prepare:
        return design, lit_port(program, design, port)
    next(placements(program, design, None, None))  # which refuses a design with no room
    return design, None


def _one_chip(
    program: Program, design: Chip, spreads: Spreads, port: int | None, rng: np.random.Generator
) -> list[Prediction]:
    """Without re-tuning, and with it. With a lit port, the chip makes the states."""
    chip = random_chip(design, spreads, rng)
    calibrated = miscalibrated(chip, spreads, rng)

    def predict(retune: bool) -> Prediction:
        try:
            if port is None:
                tables: Tables = make_table(program, calibrated, retune=retune)
            else:
                tables = prepare_tables(program, calibrated, port=port, retune=retune)
        except TooLargeToRetune:
            raise
        except InputError:
            return _NO_TABLE
        run = Run.of(program, chip, tables)
        return prediction(program, run.outcomes, run.expected)

    retuned = predict(retune=True)  # first, so that a program too large for it is refused at once
    return [predict(retune=False), retuned]
