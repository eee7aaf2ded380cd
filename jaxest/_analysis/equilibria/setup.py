"""Examines a model before the search, for time dependence, unused states and conserved totals."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arrays import as_floats
from ..._dynamics import calls
from ..._dynamics.system import ModelSystem
from ..._errors import InputError, listing, unknown_name
from ..._fit.starts import latin_hypercube
from ..._integrate.locate import switch_after
from ..._model.base import ODE, Model
from ..._model.inputs import inputs_of
from ..._model.layout import layout_and_arrays
from .equations import EquilibriumEquations, linearise_model

Bounds = Mapping[str, tuple[float, float]]

# Times on many scales, and not round ones, at which a periodic forcing might vanish.
_PROBED_TIMES = np.geomspace(1.234e-3, 1.234e6, 28)
# With two more for each state, these samples are many more than the directions they must span.
_SPARE_SAMPLES = 48
# Periodic switches never end, and each costs two probes.
_PROBED_SWITCHES = 100
# The search for the next switch starts this share of the time later, which is clear of rounding.
_PAST_SWITCH = 1e-12


def equilibrium_equations(model: Model, bounds: Bounds, t: float | None) -> EquilibriumEquations:
    """The equations for the states in `bounds`, frozen at `t`. Without `t` they must not vary."""
    names, t = calls.state_names(model), None if t is None else float(as_floats(t))
    lower, upper = _box(bounds, names)
    active = [index for index, name in enumerate(names) if name in bounds]
    samples = starting_states(lower, upper, _SPARE_SAMPLES + 2 * len(names), 0)
    rates, jacobians = linearise_model(model, t or 0.0, samples)
    rates, jacobians = rates[:, active], jacobians[:, active]
    usable = np.isfinite(rates).all(axis=1)
    if not usable.any():
        raise InputError(f"{type(model).__name__} gives NaN or infinity throughout these bounds.")
    if t is None:
        _require_autonomous(model, samples, rates, active)
    has_effect = np.count_nonzero(np.nan_to_num(jacobians[usable]), axis=(0, 1))
    if lacking := [name for name, used in zip(names, has_effect) if used and name not in bounds]:
        raise InputError(
            f"bounds has no entry for {listing(lacking)}. Only a state on which no other depends, "
            "such as a running count, may be left out."
        )
    units, moving, conserved = _directions(rates[usable])
    has_initial_state = hasattr(model, "y0") or overrides(model, "initial_state")
    # Too few samples would feign a conserved total, and only an initial state gives one a value.
    if usable.sum() < 2 * len(active) or not has_initial_state:
        moving, conserved = np.eye(len(active)), conserved[:0]
    return EquilibriumEquations(
        lower=lower[active],
        upper=upper[active],
        t=np.array(t or 0.0, dtype=float),
        samples=samples[usable][:, active],
        units=units,
        moving=moving,
        conserved=conserved,
        active=tuple(active),
        total=len(names),
    )


def starting_states(lower: np.ndarray, upper: np.ndarray, count: int, seed: int) -> np.ndarray:
    """States in a box. Half are spread evenly, and half over eight decades on the log scale.

    In half of each, some entries are at zero, or at the bound nearest to it, where extinctions lie.
    """
    rng, row = np.random.default_rng(seed), np.arange(count)[:, None]
    nearest_zero = np.clip(0, lower, upper)
    even = lower + latin_hypercube(count, lower.size, seed) * (upper - lower)
    logarithmic = nearest_zero + (even - nearest_zero) * 1e-8 ** rng.random(even.shape)
    extinct = (row % 4 > 1) & (rng.random(even.shape) < rng.random((count, 1)))
    return np.where(extinct, nearest_zero, np.where(row % 2 == 1, logarithmic, even))


def overrides(model: Model, method: str) -> bool:
    """Whether the model's class defines one of an ODE's optional methods itself."""
    default = getattr(ODE, method)
    return getattr(type(model), method, default) is not default


def _box(bounds: Bounds, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The ends for every state. One that `bounds` leaves out lies between 0 and 1."""
    if not isinstance(bounds, Mapping) or not bounds:
        raise InputError(
            f"bounds must be a dict by state, such as {{{names[0]!r}: (0, 100)}}; got {bounds!r}."
        )
    ends = np.tile([0.0, 1.0], (len(names), 1))
    for name, given in bounds.items():
        if name not in names:
            raise unknown_name("state", name, names)
        try:
            low, high = map(float, given)
        except (TypeError, ValueError):
            low = high = np.nan
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f"The bounds of {name!r} must be finite, with lower < upper; got {given!r}."
            )
        ends[names.index(name)] = low, high
    return ends[:, 0], ends[:, 1]


def _require_autonomous(
    model: Model, samples: np.ndarray, rates: np.ndarray, active: list[int]
) -> None:
    """Compare the `rates` at time 0 with those at and between the times where they may change."""
    breaks = [table.times for table in inputs_of(model)]
    breaks += [_switch_times(model, samples[0])]
    breaks += jax.tree.leaves(getattr(model, "jump_times", tuple)())
    times = np.unique(np.concatenate([_PROBED_TIMES, np.arange(1.0, 4), *map(np.ravel, breaks)]))
    times = times[np.isfinite(times)]
    for t in (*times, *(times[1:] + times[:-1]) / 2):
        later = linearise_model(model, t, samples)[0][:, active]
        if not np.allclose(later, rates, rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(
                f"The equations of {type(model).__name__} change with time, so it has no "
                "equilibria as it stands. Pass `t=` to freeze them at one time, or set its forcing "
                "to zero."
            )


def _switch_times(model: Model, y: np.ndarray) -> np.ndarray:
    """The first times after 0 at which a switch is passed, and then infinities."""
    system = ModelSystem(*layout_and_arrays(model), jnp.zeros(()))
    try:
        switches = system.switches
    except InputError:  # Jumps that a solve could not follow are no obstacle to Newton's method.
        switches = None
    return np.zeros(0) if switches is None else np.asarray(_first_switches(system, jnp.asarray(y)))


@eqx.filter_jit
def _first_switches(system: ModelSystem, y: Array) -> Array:
    def advance(t: Array, _: None) -> tuple[Array, Array]:
        beyond = t + _PAST_SWITCH * (t + _PROBED_TIMES[0])
        t = switch_after(system, beyond, system.at_state(y)[:, 0], jnp.array(_PROBED_TIMES[-1]))[0]
        t = jnp.where(jnp.isfinite(beyond), t, jnp.inf)
        return t, t

    return lax.scan(advance, jnp.zeros(()), length=_PROBED_SWITCHES)[1]


def _directions(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Units for the rates, and in those the directions in which they do and do not vary."""
    units = np.abs(rates).max(axis=0)
    units = np.where(units > 0, units, 1)
    lengths = np.linalg.norm(rates / units, axis=1, keepdims=True)
    # A small rate may be mostly the rounding of larger terms, so it counts for less. Rounding
    # then grows by 1e3 at most, which leaves it well under the threshold of the rank.
    _, singular, directions = np.linalg.svd(rates / units / np.maximum(lengths, 1e-3))
    rank = int(np.sum(singular > 1e-11 * singular[0]))
    return units, directions[:rank], directions[rank:]
