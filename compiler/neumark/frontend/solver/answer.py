"""What every strategy returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from neumark.numerics.arrays import Index, Matrix
from neumark.numerics.linear_algebra import echelon_form, thin_svd

# A detector whose amplitude stays below this for every state sees only rounding.
_UNUSED_ROW = 1e-9


@dataclass(frozen=True)
class Answer:
    """Conclusive rows in the basis of the states' span, the verdict of each, and a proven bound on the objective."""

    rows: Matrix
    verdicts: Index
    bound: float | None

    def in_echelon_form(self) -> Answer:
        """The one set of rows that stands for this POVM. The rows of a verdict may be mixed by any unitary."""
        if not len(self.rows):
            return self
        verdicts = np.unique(self.verdicts)
        blocks = [fewest_rows(self.rows[self.verdicts == verdict]) for verdict in verdicts]
        return Answer(np.vstack(blocks), np.repeat(verdicts, [len(block) for block in blocks]), self.bound)


def fewest_rows(rows: Matrix) -> Matrix:
    """Independent rows for the same POVM element, in echelon form."""
    _, strengths, right = thin_svd(rows)
    return echelon_form((strengths[:, None] * right)[strengths > _UNUSED_ROW])
