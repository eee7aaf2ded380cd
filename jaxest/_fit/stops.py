"""Words for why a start ended. The codes are those of `Stop`, or of the solve that failed."""

import numpy as np

from .._integrate.status import Status
from .._optimise.cost import Stop

_EXPLANATIONS = {
    Stop.CONVERGED: "it converged.",
    Stop.ITERATION_LIMIT: "it ran out of iterations. Raise `max_iterations`, or start closer.",
    Stop.STALLED: (
        "no step lowered the objective, though its slope was not zero. The model may be "
        "discontinuous in a parameter, or fail to solve nearby."
    ),
    Stop.UNDEFINED_LIKELIHOOD: (
        "the likelihood was not defined: a prediction was zero or negative under lognormal or "
        "count noise, or too large to square."
    ),
}


def stop_label(code: int) -> str:
    return Status(code).label if code > 0 else Stop(code).name.lower().replace("_", " ")


def stop_labels(stops: np.ndarray) -> np.ndarray:
    codes, positions = np.unique(stops, return_inverse=True)
    return np.array([stop_label(code) for code in codes.tolist()], dtype=object)[positions]


def stop_explanation(code: int) -> str:
    return Status(code).explanation if code > 0 else _EXPLANATIONS[Stop(code)]
