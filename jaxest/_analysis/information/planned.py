"""A problem for measurements that have not been made yet."""

from typing import Any

import numpy as np

from ..._dynamics import calls
from ..._model.base import Model
from ..._model.layout import layout_and_arrays
from ..._problem.data import Data
from ..._problem.distributions import Gaussian
from ..._problem.noise import Noise
from ..._problem.problem import Problem
from .rows import measured_noise


def planned_problem(
    model: Model,
    times: Any,
    *,
    parameters: Any,
    sigma: Any,
    noise: Any,
    outputs: Any,
    t0: Any,
    by_time: bool = True,
) -> Problem:
    """Its noise levels are known, and may differ `by_time`. Its values are placeholders."""
    names, count = calls.output_names(layout_and_arrays(model)[0]), np.size(times)
    noises = measured_noise(names, count if by_time else 1, sigma, noise, outputs)
    values, models = {}, {}
    for name, (distribution, level) in noises.items():
        level = np.broadcast_to(level, count)
        values[name] = np.where(np.isfinite(level), 1.0, np.nan)
        models[name] = Noise(distribution or Gaussian(), np.where(np.isfinite(level), level, 1.0))
    return Problem(model, Data(times, values), estimate=parameters, noise=models, t0=t0)
