"""The verb `interactions`."""

import math
import numbers

import numpy as np

from ..._config import own_settings
from ..._dynamics import calls
from ..._errors import InputError, unknown_name
from ..._fit.result import Fit, context_of
from ..._model.layout import layout_and_arrays
from ..._problem.penalties import SparsityTerm
from ..._problem.unknowns import Link
from .result import Interactions


@own_settings
def interactions(fit: Fit, name: str, *, threshold: float | None = None) -> Interactions:
    """Find which entries of a fitted matrix or vector are not zero.

    Args:
        fit: The result of `fit`. Of several experiments, the first one's model is used.
        name: The model's field, such as "A".
        threshold: An estimate no larger than this counts as zero. By default, it is the threshold
            of the `Sparsity` penalty on this field. Without one, only zero itself counts.

    Returns:
        The fitted array and its pattern of zeros.

    Example:
        >>> import jaxest as jx
        >>> class Parabola(jx.Curve):
        ...     c: tuple = (1.0, 1.0, 1.0)
        ...     def observe(self, t):
        ...         return {"y": self.c[0] + self.c[1] * t + self.c[2] * t**2}
        >>> data = jx.Data([-2, -1, 0, 1, 2], {"y": [9.1, 2.9, 1.0, 3.1, 9.0]})
        >>> fit = jx.fit(jx.Problem(Parabola(), data))
        >>> jx.interactions(fit, "c", threshold=0.1).pattern.tolist()
        [True, False, True]
    """
    objective = context_of(fit).objective
    layout, arrays = layout_and_arrays(fit.model)
    usable = {f.name: (f, a) for f, a in zip(layout.fields, arrays) if len(f.shape) in (1, 2)}
    if name not in usable:
        raise unknown_name("matrix or vector", name, usable)
    field, matrix = usable[name]
    values = [objective.experiments[0].values.get(slot) for slot in field.slots]
    unknowns = [value.unknown for value in values if isinstance(value, Link)]
    if threshold is None:
        terms = [term for term in objective.packed.terms if isinstance(term, SparsityTerm)]
        own = [float(t.threshold) for t in terms if np.asarray(t.counts)[unknowns].any()]
        threshold = max(own, default=0.0)
    if not (isinstance(threshold, numbers.Real) and 0 <= threshold < math.inf):
        raise InputError(f"threshold must be a finite number, at least zero; got {threshold!r}.")
    states = calls.state_names(fit.model)
    labels = [states if n == len(states) else tuple(map(str, range(n))) for n in field.shape]
    return Interactions(
        name=name,
        matrix=np.array(matrix),
        estimated=np.reshape([isinstance(value, Link) for value in values], field.shape),
        threshold=float(threshold),
        rows=labels[0] if len(labels) == 2 else (name,),
        columns=labels[-1],
    )
