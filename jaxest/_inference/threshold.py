"""How far the objective may rise within a likelihood-ratio interval."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._errors import unknown_name
from .covariance import t_quantile
from .freedom import Freedom

_KINDS = ("chi2", "F")
_TOLERATED_MISSES = 1.5
"""A warning comes when intervals are expected to miss this many times as often as they claim."""


class Threshold(NamedTuple):
    """The rise at an interval's end, with its coverage for a linear model and one normal sigma."""

    kind: str
    rise: float
    level: float
    coverage: float

    @classmethod
    def of(cls, kind: str, level: float, freedom: Freedom) -> "Threshold":
        from scipy.special import stdtr

        if kind not in _KINDS:
            raise unknown_name("threshold", kind, _KINDS)
        chi2_rise = t_quantile(level, math.inf) ** 2 / 2
        if freedom.groups.max() < 0:
            return cls("chi2", chi2_rise, level, level)
        freedom.require_known_noise()
        # With sigma at its best value, a linear model's nll rises by n/2 log(1 + t² / (n - p)).
        count, residual = freedom.count, freedom.residual
        if kind == "F":
            rise = count / 2 * math.log1p(t_quantile(level, residual) ** 2 / residual)
            return cls(kind, rise, level, level)
        t = math.sqrt(residual * math.expm1(2 * chi2_rise / count))
        return cls(kind, chi2_rise, level, 2 * float(stdtr(residual, t)) - 1)

    def warnings(self) -> Iterator[str]:
        if 1 - self.coverage > _TOLERATED_MISSES * (1 - self.level):
            yield (
                "The noise level is estimated from few values, so these intervals cover about "
                f'{self.coverage:.0%} of the time. `threshold="F"` allows for that.'
            )
