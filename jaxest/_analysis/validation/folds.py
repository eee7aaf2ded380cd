"""Which values are held out together."""

import math

import numpy as np

from ..._errors import InputError, require_count, unknown_name
from ..._model.names import split_label
from ..._problem.objective import Objective

LEAVE_ONE_OUT = "leave-one-out"
_UNITS = ("time", "value", "experiment")


def assign_folds(objective: Objective, folds: int | str, by: str, seed: int) -> np.ndarray:
    """Each measured value's fold, or -1 for one that is never held out.

    Neighbours in time go to different folds, so that no fold leaves a long hole in the data.
    """
    units = _units(objective, by)
    count = int(units.max()) + 1
    if isinstance(folds, str):
        if folds != LEAVE_ONE_OUT:
            raise unknown_name("kind of folds", folds, [LEAVE_ONE_OUT])
        folds = max(count, 2)
    if require_count("folds", folds, least=2) > count:
        raise InputError(
            f"There are {count} {by}s to hold out, too few for {folds} folds. Use fewer folds, or "
            "hold out single values with by='value'."
        )
    rng = np.random.default_rng(require_count("seed", seed, least=0))
    runs = np.tile(np.arange(folds), (math.ceil(count / folds), 1))
    dealt = rng.permuted(runs, axis=1).ravel()
    return np.where(units >= 0, dealt[units], -1)


def _units(objective: Objective, by: str) -> np.ndarray:
    """A number for the unit that each value is held out with, or -1."""
    if by not in _UNITS:
        raise unknown_name("unit to hold out", by, _UNITS)
    measured = objective.measurements
    if by == "experiment":
        if own := [name for name in objective.parameters if split_label(name)[1] is not None]:
            raise InputError(
                f"A whole experiment cannot be held out, since {own[0]!r} is estimated from it "
                "alone. Use by='time'."
            )
        return np.unique(measured.experiment, return_inverse=True)[1]
    # Values at t0 stay in: they could only be predicted by running the model backwards.
    t0 = np.array([experiment.t0 for experiment in objective.experiments])
    later = (measured.time > t0[measured.experiment]) | (not objective.packed.integrated)
    keys = [measured.experiment, measured.time]
    if by == "value":
        keys = [measured.experiment, measured.output, measured.time, np.arange(len(measured))]
    units = np.full(len(measured), -1)
    units[later] = np.unique(np.stack(keys, axis=1)[later], axis=0, return_inverse=True)[1].ravel()
    return units
