"""How far the objective may rise within a likelihood interval."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..._errors import unknown_name
from .linear import Linearisation

_KINDS = ("chi2", "F")
_TOLERATED_MISSES = 1.5
"""A warning comes when intervals are expected to miss this many times as often as they claim."""


class Threshold(NamedTuple):
    kind: str
    rise: float
    level: float
    coverage: float
    """What it would be for a linear model with normal noise of one level."""

    @classmethod
    def of(cls, kind: str, level: float, linear: Linearisation) -> "Threshold":
        """With sigma at its best value, a linear model's nll rises by n/2 log(1 + t² / (n - p))."""
        from scipy.special import ndtri, stdtr, stdtrit

        if kind not in _KINDS:
            raise unknown_name("threshold", kind, _KINDS)
        share, count, freedom = 0.5 + level / 2, linear.estimated.size, linear.degrees_of_freedom
        plain = float(ndtri(share)) ** 2 / 2
        if linear.estimated.max() < 0:
            return cls("chi2", plain, level, level)
        linear.require_freedom()
        if kind == "F":
            rise = count / 2 * math.log1p(stdtrit(freedom, share) ** 2 / freedom)
            return cls(kind, rise, level, level)
        t = math.sqrt(freedom * math.expm1(2 * plain / count))
        return cls(kind, plain, level, 2 * float(stdtr(freedom, t)) - 1)

    def warnings(self) -> Iterator[str]:
        if 1 - self.coverage > _TOLERATED_MISSES * (1 - self.level):
            yield (
                "The noise level is estimated from few values, so these intervals cover about "
                f'{self.coverage:.0%} of the time. `threshold="F"` allows for that.'
            )
