"""Normal noise with an additive and a proportional part."""

import dataclasses

from jaxtyping import Array

from ..._arrays import array_module
from ..._errors import InputError
from .base import GivenLevel, LevelData, LevelGuess, Noise
from .normal import Gaussian


@dataclasses.dataclass(frozen=True)
class CombinedGaussian(Gaussian):
    family = "combined normal"
    level_names = ("additive", "proportional")
    special_cases = ("normal", "proportional normal")
    guess_is_exact = False

    def scale(self, mean: Array, levels: tuple[Array, ...]) -> Array:
        additive, proportional = levels
        return (additive**2 + (proportional * mean) ** 2) ** 0.5

    def guess_levels(self, data: LevelData) -> tuple[LevelGuess, ...]:
        """The best of a few ratios of the two parts.

        Where the values span decades, the likelihood can have a local optimum for each part.
        """
        xp = array_module(data.residual)
        # A value of zero that is predicted exactly would let the likelihood grow without limit
        # as the additive part vanishes, and so would an exact fit.
        least = 1e-12 * data.average(xp.abs(data.y)) + 1e-50
        # The ratio is the prediction at which both parts are equal.
        ratios = xp.sqrt(data.average(data.mean**2) + least**2) * 10.0 ** -xp.arange(7)
        shapes = ratios[:, None, None] ** 2 + data.mean[None] ** 2
        squares = data.average((data.residual[None] ** 2 + least**2) / shapes)
        best = xp.argmin(xp.log(squares) + data.average(xp.log(shapes)))
        proportional = xp.sqrt(squares[best])
        return LevelGuess(ratios[best] * proportional, least), LevelGuess(proportional, 1e-12)


class Combined(Noise):
    """Normal noise with variance additive² + (proportional × prediction)².

    It suits an assay whose error is a share of the value, but does not vanish near zero. A part
    that is not given is estimated, and its estimate is exactly zero if the data show none of it.

    Args:
        additive: The standard deviation where the prediction is zero: a number, one number for
            each row of the data, or the name of a data column.
        proportional: The coefficient of variation of large values, given in the same ways.

    Attributes:
        distribution: The formulas of the noise.
        levels: The two parts as they were given, with `None` for one that is estimated.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     slope: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.slope * t}
        >>> data = jx.Data([0, 0, 10, 10], {"y": [-3, 3, 15, 25]})
        >>> fit = jx.fit(jx.Problem(Line(), data, noise=jx.Combined()))
        >>> {name: round(level, 2) for name, level in fit.noise_levels.items()}
        {'additive': 3.0, 'proportional': 0.2}
    """

    def __init__(self, additive: GivenLevel = None, proportional: GivenLevel = None):
        super().__init__(CombinedGaussian(), additive, proportional)
        if not any(level is None or isinstance(level, str) or level.any() for level in self.levels):
            raise InputError("additive and proportional cannot both be zero.")
