"""What is estimated: the user's `estimate=`, and the vector of unknowns that it becomes."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Numbers, array_module
from .._errors import InputError, unknown_name
from .._model.layout import Layout, spread
from .._model.names import split_label, with_label
from .priors import Density, Prior

_Vector = TypeVar("_Vector", np.ndarray, Array)
_IS_LOG = {"log": True, "log10": True, "linear": False, "lin": False}


@dataclasses.dataclass(frozen=True)
class Param:
    """How to estimate a parameter, or each entry of an array.

    Args:
        lower: The lower bound on the natural scale: a number, an array, or `None` for no bound.
        upper: The upper bound, given in the same way.
        scale: The scale that is searched, "log" or "linear". By default it is "log" if the lower
            bound is positive.
        prior: A `jx.Prior`, or `(mean, sd)` for a normal one.
        per_experiment: Whether each experiment has its own value, named like `y0[0]@label`.
        fixed: Whether to keep the model's value. It exempts entries of an array that is estimated.
        same_as: The name of an estimated parameter whose value this one shares.
        symmetric: Whether the entries `[i,j]` and `[j,i]` of a square matrix are estimated as one.

    Example:
        >>> import jaxest as jx
        >>> class Line(jx.Curve):
        ...     a: float = 1.0
        ...     b: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.a + self.b * t}
        >>> data = jx.Data([-1, 0, 1], {"y": [1.0, 3.0, 5.0]})
        >>> estimate = {"a": jx.Param(0.1, 10), "b": jx.Param(upper=1.5)}
        >>> jx.Problem(Line(), data, estimate=estimate).bounds
        {'a': (0.1, 10.0), 'b': (-inf, 1.5)}
    """

    lower: Numbers | None = None
    upper: Numbers | None = None
    _: dataclasses.KW_ONLY
    scale: Literal["log", "linear"] | None = None
    prior: Prior | tuple[float, float] | None = None
    per_experiment: bool = False
    fixed: bool = False
    same_as: str | None = None
    symmetric: bool = False

    def __post_init__(self) -> None:
        if self.scale is not None and self.scale not in _IS_LOG:
            raise unknown_name("scale", self.scale, ("log", "linear"))
        if isinstance(self.prior, tuple | list) and len(self.prior) == 2:
            object.__setattr__(self, "prior", Prior.normal(*self.prior))
        if not isinstance(self.prior, Prior | None):
            raise InputError(
                "prior must be `jx.Prior.normal(mean, sd)`, `jx.Prior.lognormal(median, sigma)`, "
                f"`jx.Prior.laplace(centre, scale)` or `(mean, sd)`; got {self.prior!r}."
            )


Estimate = str | Iterable[str] | Mapping[str, Param | Sequence[Numbers | None] | np.ndarray | None]
"""What to estimate: names, or a dict by name of `(lower, upper)` or `Param`."""


class Unknown(NamedTuple):
    """One estimated number, on its natural scale."""

    name: str
    value: float
    lower: float
    upper: float
    is_log: bool
    prior: Prior | Density | None = None
    start_quantile: Callable[[np.ndarray], np.ndarray] | None = None
    """Maps (0, 1) to random starts, where they are not to be spread evenly between the bounds."""


class Link(NamedTuple):
    """Stands where a slot takes the value of an unknown, not a constant."""

    unknown: int


class NamedConstant(float):
    """A constant with a name, by which `Problem.nll` can change it wherever it stands."""

    name: str

    def __new__(cls, name: str, value: float) -> "NamedConstant":
        constant = super().__new__(cls, value)
        constant.name = name
        return constant

    def __reduce__(self) -> tuple[type, tuple[str, float]]:
        return NamedConstant, (self.name, float(self))

    def __eq__(self, other: object) -> bool:
        return getattr(other, "name", None) == self.name and super().__eq__(other)

    __hash__ = float.__hash__  # pyright: ignore[reportAssignmentType]


class Box(eqx.Module):
    """The space that is searched: each unknown on its own scale, between its bounds."""

    lower: np.ndarray
    upper: np.ndarray
    is_log: np.ndarray

    @classmethod
    def of(cls, unknowns: Sequence[Unknown]) -> "Box":
        is_log = np.array([unknown.is_log for unknown in unknowns], dtype=bool)
        bounds = np.array([(u.lower, u.upper) for u in unknowns], dtype=float).reshape(-1, 2)
        lower, upper = cls(*bounds.T, is_log=is_log).to_search(bounds.T)
        return cls(lower, upper, is_log)

    def to_search(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.is_log, np.log(np.maximum(values, 0)), values)

    def to_natural(self, x: _Vector) -> _Vector:
        module = array_module(x)
        return module.where(self.is_log, module.exp(module.where(self.is_log, x, 0)), x)

    def slope(self, values: Array) -> Array:
        """The derivative of each natural value by its search coordinate."""
        return jnp.where(self.is_log, values, 1)


def resolve(
    estimate: Estimate, layout: Layout, values: np.ndarray, given: Mapping[str, Mapping[int, float]]
) -> tuple[list[Unknown], dict[str, dict[int, Link | float]]]:
    """The unknowns, and for each experiment the slots that they fill.

    `given` holds each experiment's conditions by slot. A slot that a condition sets is not
    estimated in that experiment, and any slot tied to it takes the same value.
    """
    params = _as_params(estimate)
    specs = _by_slot(
        {name: param for name, param in params.items() if split_label(name)[1] is None}, layout
    )
    singles = _in_one_experiment(params, layout, given)
    leaders = {slot: spec.leader for slot, spec in specs.items() if spec.leader is not None}
    unknowns: list[Unknown] = []
    links: dict[str, dict[int, Link | float]] = {label: {} for label in given}

    def add(slot: int, spec: _Spec, labels: list[str], apart: bool) -> None:
        name = with_label(layout.names[slot], labels[0]) if apart else layout.names[slot]
        for label in labels:
            links[label][slot] = Link(len(unknowns))
        unknowns.append(_unknown(name, given[labels[0]].get(slot, values[slot]), spec))

    for slot, spec in specs.items():
        free = [label for label in given if slot not in given[label]]
        if not free:
            raise InputError(
                f"{layout.names[slot]!r} is both estimated and set by a condition in every "
                "experiment. Drop it from `estimate` or from `conditions`."
            )
        free = [label for label in free if (slot, label) not in singles and slot not in leaders]
        apart = spec.param.per_experiment and len(given) > 1
        for labels in filter(None, [[label] for label in free] if apart else [free]):
            add(slot, spec, labels, apart)
    for (slot, label), spec in singles.items():
        add(slot, spec, [label], apart=True)
    for slot, leader in leaders.items():
        if leader not in specs or leader in leaders:
            raise InputError(
                f"{layout.names[slot]!r} is tied to {layout.names[leader]!r}, which must itself be "
                "estimated, and not tied."
            )
        for label, linked in links.items():
            if slot not in given[label]:
                linked.setdefault(
                    slot, linked[leader] if leader in linked else given[label][leader]
                )
    return unknowns, links


class _Spec(NamedTuple):
    param: Param
    lower: float
    upper: float
    leader: int | None


def _as_params(estimate: Estimate) -> dict[str, Param]:
    if isinstance(estimate, Mapping):
        return {name: _as_param(name, spec) for name, spec in estimate.items()}
    if isinstance(estimate, set | frozenset):
        estimate = sorted(estimate)
    try:
        return {name: Param() for name in ([estimate] if isinstance(estimate, str) else estimate)}
    except TypeError:
        raise InputError(
            'estimate must be a list of names, or a dict such as {"k": (0.01, 10)}; got '
            f"{estimate!r}."
        ) from None


def _as_param(name: str, spec: object) -> Param:
    if spec is None or isinstance(spec, Param):
        return spec or Param()
    if isinstance(spec, tuple | list | np.ndarray) and len(spec) == 2:
        return Param(spec[0], spec[1])
    raise InputError(
        f"estimate[{name!r}] must be bounds, `(lower, upper)`, or a jx.Param; got {spec!r}. "
        "Starting values belong in the model, or in `fit(starts=[...])`."
    )


def _in_one_experiment(
    params: Mapping[str, Param], layout: Layout, labels: Collection[str]
) -> dict[tuple[int, str], _Spec]:
    """The specs of names like "y0[0]@label", by slot and experiment."""
    singles = {}
    for name, param in params.items():
        field, label = split_label(name)
        if label is None:
            continue
        if label not in labels:
            raise unknown_name("experiment", label, labels)
        if param.fixed or param.same_as or param.symmetric:
            raise InputError(
                f"{name!r} cannot be fixed or tied in one experiment; use `conditions`."
            )
        for slot, spec in _by_slot({field: param}, layout).items():
            singles[slot, label] = spec
    return singles


def _by_slot(params: Mapping[str, Param], layout: Layout) -> dict[int, _Spec]:
    """The spec of each estimated slot. What is said of an entry overrides its whole array."""
    specs = dict.fromkeys(layout.select(params))
    for name in sorted(params, key=lambda name: -len(layout.slots(name))):
        param, slots = params[name], layout.slots(name)
        lower = spread(name, -np.inf if param.lower is None else param.lower, len(slots))
        upper = spread(name, np.inf if param.upper is None else param.upper, len(slots))
        leaders = _leaders(name, param, slots, layout)
        for slot, least, most, leader in zip(slots, lower, upper, leaders):
            specs[slot] = _Spec(param, least, most, leader)
    return {slot: spec for slot, spec in specs.items() if spec and not spec.param.fixed}


def _leaders(name: str, param: Param, slots: list[int], layout: Layout) -> Sequence[int | None]:
    if param.same_as is not None:
        leaders = layout.slots(param.same_as)
        if len(leaders) not in (1, len(slots)):
            raise InputError(f"{name!r} cannot be tied to {param.same_as!r}: their sizes differ.")
        leaders = leaders * (len(slots) // len(leaders))
    elif param.symmetric:
        shape = next((field.shape for field in layout.fields if field.name == name), ())
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(f"symmetric=True needs a square matrix, and {name!r} is not one.")
        grid = np.reshape(slots, shape)
        leaders = np.minimum(grid, grid.T).ravel().tolist()
    else:
        leaders = slots
    return [None if leader == slot else leader for slot, leader in zip(slots, leaders)]


def _unknown(name: str, value: float, spec: _Spec) -> Unknown:
    param, lower, upper = spec.param, float(spec.lower), float(spec.upper)
    if not lower < upper:
        raise InputError(
            f"The bounds of {name!r} are ({lower:g}, {upper:g}), but the lower must be below the "
            "upper. To hold a parameter fixed, set it in the model and leave it out of `estimate`."
        )
    is_log = lower > 0 if param.scale is None else _IS_LOG[param.scale]
    if is_log and (upper <= 0 or -np.inf < lower < 0):
        raise InputError(
            f"{name!r} is on the log scale, so its bounds ({lower:g}, {upper:g}) must not be "
            'negative. Use scale="linear" for a parameter that may be.'
        )
    prior = param.prior
    assert isinstance(prior, Prior | None)  # `Param` has converted a pair.
    return Unknown(name, float(value), max(lower, 0) if is_log else lower, upper, is_log, prior)
