"""Words for why a start ended. The codes are those of `Stop`, or of the solve that failed."""

import collections

import numpy as np

from .._integrate.status import Status
from .._optimise.cost import Stop

_EXPLANATIONS = {
    Stop.CONVERGED: "it converged.",
    Stop.ITERATION_LIMIT: "it ran out of iterations. Raise `max_iterations`, or start closer.",
    Stop.OUT_OF_TIME: "the time ran out. Raise `max_time`.",
    Stop.TOO_SLOW: (
        "it gained next to nothing in a great many solver steps. Narrow the bounds to where the "
        "model is quick to solve, or raise `max_iterations`."
    ),
    Stop.OUTRUN: "other starts were doing better, so the search went on with those.",
    Stop.STALLED: (
        "no step lowered the objective, though its slope was not zero. The model may be "
        "discontinuous in a parameter, or fail to solve nearby."
    ),
    Stop.UNDEFINED_LIKELIHOOD: (
        "the likelihood was not defined: a prediction was zero or negative under lognormal or "
        "count noise, or too large to square."
    ),
    Stop.CONSTRAINTS_NOT_MET: (
        "no values were found that meet the exact constraints. They may contradict each other or "
        "the bounds, or involve no estimated parameter. Correct them, start nearer to values that "
        "meet them, or give them a `weight`."
    ),
    Stop.PLATEAU: (
        "it ended on a plateau, where parameters have lost their effect on the predictions. Start "
        "where the model's curve passes near the data, or give bounds and use `starts=32`."
    ),
    Stop.WORSE_THAN_THE_MEAN: (
        "it ended where the model fits worse than the mean of the data does. Either that is a "
        "poor local optimum, so try other starts; or the model, its fixed values or its bounds do "
        "not suit these data."
    ),
}


def stop_label(code: int) -> str:
    return Status(code).label if code > 0 else Stop(code).name.lower().replace("_", " ")


def stop_labels(stops: np.ndarray) -> np.ndarray:
    codes, positions = np.unique(stops, return_inverse=True)
    return np.array([stop_label(code) for code in codes.tolist()], dtype=object)[positions]


def stop_tally(stops: np.ndarray) -> str:
    """How many starts ended for each cause, with the commonest first."""
    causes = collections.Counter(stops.tolist()).most_common()
    return ", ".join(f"{stop_label(code)}: {count}" for code, count in causes)


def stop_explanation(code: int) -> str:
    return Status(code).explanation if code > 0 else _EXPLANATIONS[Stop(code)]
