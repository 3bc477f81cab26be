"""What every strategy returns."""

from dataclasses import dataclass

from neumark.numerics.arrays import Index, Matrix


@dataclass(frozen=True)
class Answer:
    """Conclusive rows in the basis of the states' span, the verdict of each, and a proven bound on the objective."""

    rows: Matrix
    verdicts: Index
    bound: float | None
