"""What lies between the coherent light at the outputs and the numbers that the detectors give."""

from typing import Annotated

import numpy as np
from pydantic import Field

from neumark.for_backends import Real
from neumark_backends.records import Name, Number, Record, Share, record

_Shares = tuple[tuple[Share, ...], ...]


@record
class Background(Record):
    """Light that reaches a detector without interfering, so that no setting can cancel it.

    `stray[i][j]` is the share of all light at the outputs that detector j gets besides its own, when input i is lit.
    Light in the other polarisation counts here, with its mean over the settings. `leakage[k][j]` is the share of the
    light at output k that detector j sees too.
    """

    stray: Annotated[_Shares, Field(description="a row for each input, or one for all; a column a detector")] = ()
    leakage: Annotated[_Shares, Field(description="a row for each output; a column a detector")] = ()

    def added_to(self, powers: Real, entering: Real | None) -> Real:
        """See `Chip.detected`."""
        stray, total, seen = np.array(self.stray), powers.sum(axis=0), powers
        if len(stray) > 1 and entering is not None:
            shares = entering / entering.sum(axis=0).clip(np.finfo(float).tiny)
            seen = seen + np.tensordot(stray, shares, (0, 0)) * total
        elif len(stray):
            seen = seen + np.multiply.outer(stray.mean(axis=0), total)
        return seen + np.tensordot(self.leakage, powers, (0, 0)) if self.leakage else seen


@record
class Readout(Record):
    """A detector that reads y has the light y − dark + compression · y². Both are for the `unit` of the readings."""

    dark: Annotated[tuple[Number, ...], Field(description="what each port's detector reads without light")] = ()
    compression: tuple[Number, ...] = ()
    unit: Name | None = None

    def light(self, values: Real) -> Real:
        """From what the detectors read, with a row a port."""
        return np.asarray((values.T - (self.dark or 0.0) + (self.compression or 0.0) * values.T**2).T)
