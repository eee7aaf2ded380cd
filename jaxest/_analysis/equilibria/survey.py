"""Looks at a model before the search: time dependence, idle states, conserved totals."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._dynamics import calls
from ..._errors import InputError, listing, unknown_name
from ..._fit.starts import latin_hypercube
from ..._model.base import ODE
from ..._model.inputs import inputs_of
from ..._model.layout import Layout, layout_and_arrays
from .balance import Balance

_PROBED_TIMES = np.geomspace(1.234e-3, 1.234e6, 28)
_PROBES = 48


def survey(model: Any, bounds: Any, t: float | None) -> Balance:
    layout, arrays = layout_and_arrays(model)
    names = calls.state_names(model)
    lower, upper = _box(bounds, names)
    active = [index for index, name in enumerate(names) if name in bounds]
    nothing = np.zeros((0, len(names)))
    whole = Balance(
        lower, upper, np.array(0.0 if t is None else float(t)), nothing, np.ones(len(names)),
        nothing, nothing, tuple(range(len(names))), len(names),
    )  # fmt: skip
    count = _PROBES + 2 * len(names)
    samples = starting_states(lower, upper, count, 0)
    rates, jacobians = jax.device_get(linearise(layout, arrays, whole, samples))
    usable = np.isfinite(rates[:, active]).all(axis=1)
    if not usable.any():
        raise InputError(f"{type(model).__name__} gives NaN or infinity throughout these bounds.")
    if t is None:
        _require_autonomous(model, whole, samples, rates, active)
    felt = np.nan_to_num(jacobians[usable][:, active]).any(axis=(0, 1))
    if lacking := [name for name, used in zip(names, felt) if used and name not in bounds]:
        raise InputError(
            f"bounds has no entry for {listing(lacking)}. Only a state on which no other depends, "
            "such as a running count, may be left out."
        )
    samples, rates = samples[usable][:, active], rates[usable][:, active]
    units, moving, conserved = _directions(rates)
    if len(rates) < 2 * len(active) or not _has_initial_state(model):
        moving, conserved = np.eye(len(active)), conserved[:0]
    return Balance(
        lower[active],
        upper[active],
        whole.t,
        samples,
        units,
        moving,
        conserved,
        tuple(active),
        len(names),
    )


def starting_states(lower: np.ndarray, upper: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A quarter are spread evenly and a quarter on the log scale. The rest have some states at
    zero, or at the bound nearest to it, where extinctions lie."""
    rng, shares = np.random.default_rng(seed), latin_hypercube(count, lower.size, seed)
    even, least, row = (
        lower + shares * (upper - lower),
        np.clip(0, lower, upper),
        np.arange(count)[:, None],
    )
    states = np.where(row % 2 == 1, least + (even - least) * 1e-8 ** rng.random(even.shape), even)
    return np.where(
        (row % 4 > 1) & (rng.random(even.shape) < rng.random((count, 1))), least, states
    )


@eqx.filter_jit
def linearise(layout: Layout, arrays: Any, balance: Balance, states: Any) -> Any:
    """The rates at each state, and their Jacobians."""

    def rates(y: Any) -> Any:
        return (balance.rates(layout.build(arrays), y),) * 2

    return jax.vmap(jax.jacfwd(rates, has_aux=True))(states)[::-1]


def _box(bounds: Any, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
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
    model: Any, whole: Balance, samples: np.ndarray, rates: np.ndarray, active: list[int]
) -> None:
    breaks = [table.times for table in inputs_of(model)]
    breaks += jax.tree.leaves(model.jump_times()) if isinstance(model, ODE) else []
    times = np.unique(np.concatenate([_PROBED_TIMES, np.arange(1.0, 4), *map(np.ravel, breaks)]))
    times = times[np.isfinite(times)]
    for t in (*times, *(times[1:] + times[:-1]) / 2):
        then = dataclasses.replace(whole, t=np.array(t))
        other = np.asarray(linearise(*layout_and_arrays(model), then, samples)[0])
        if not np.allclose(other[:, active], rates[:, active], rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(
                f"The equations of {type(model).__name__} change with time, so it has no "
                "equilibria as it stands. Pass `t=` to freeze them at one time, or set its forcing "
                "to zero."
            )


def _directions(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Units for the rates, and in those the directions in which they do and do not vary."""
    units = np.abs(rates).max(axis=0)
    units = np.where(units > 0, units, 1)
    lengths = np.linalg.norm(rates / units, axis=1, keepdims=True)
    # A small rate may be mostly the rounding of larger terms, so it counts for less.
    _, singular, directions = np.linalg.svd(rates / units / np.maximum(lengths, 1e-3))
    rank = int(np.sum(singular > 1e-11 * singular[0]))
    return units, directions[:rank], directions[rank:]


def _has_initial_state(model: Any) -> bool:
    return hasattr(model, "y0") or type(model).initial_state is not ODE.initial_state
