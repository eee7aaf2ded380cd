"""The verb `interactions`."""

import math
import numbers

import numpy as np

from ..._dynamics import calls
from ..._errors import InputError, unknown_name
from ..._fit.result import Fit
from ..._model.layout import layout_and_arrays
from ..._problem.penalties import SparsityTerm
from ..._problem.problem import objective_of
from ..._problem.unknowns import Link
from .result import Interactions


def interactions(fit: Fit, name: str, *, threshold: float | None = None) -> Interactions:
    """A fitted matrix or vector, with the pattern of its entries that are not zero.

    Args:
        fit: Of several experiments, the first one's model is used.
        name: The field, such as "A".
        threshold: An estimate no larger than this counts as zero. By default, the threshold of the
            `Sparsity` on this field; without one, only zero itself does.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"Expected the result of jx.fit; got {type(fit).__name__}.")
    layout, arrays = layout_and_arrays(fit.model)
    usable = {f.name: (f, a) for f, a in zip(layout.fields, arrays) if len(f.shape) in (1, 2)}
    if name not in usable:
        raise unknown_name("matrix or vector", name, usable)
    field, matrix = usable[name]
    held = [objective_of(fit.problem).experiments[0].values.get(slot) for slot in field.slots]
    unknowns = [value.unknown for value in held if isinstance(value, Link)]
    if threshold is None:
        terms = [
            term
            for term in objective_of(fit.problem).packed.terms
            if isinstance(term, SparsityTerm)
        ]
        own = [float(t.threshold) for t in terms if np.asarray(t.counts)[unknowns].any()]
        threshold = max(own, default=0.0)
    if not (isinstance(threshold, numbers.Real) and 0 <= threshold < math.inf):
        raise InputError(f"threshold must be a finite number, at least zero; got {threshold!r}.")
    states = calls.state_names(fit.model)
    labels = [states if n == len(states) else tuple(map(str, range(n))) for n in field.shape]
    return Interactions(
        name=name,
        matrix=np.array(matrix),
        estimated=np.reshape([isinstance(value, Link) for value in held], field.shape),
        threshold=float(threshold),
        rows=labels[0] if len(labels) == 2 else (name,),
        columns=labels[-1],
    )
