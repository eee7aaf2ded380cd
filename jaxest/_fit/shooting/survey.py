"""What a model is like, found by calling it at random states and parameters."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._dynamics import calls
from ..._dynamics.outputs import increment_mask
from ..._problem.packed import PackedProblem

_SAMPLES = 128


class Survey(NamedTuple):
    shown_state: np.ndarray
    """For each output, the state that it simply is, or -1."""
    initial_unknown: np.ndarray
    """For each experiment and state, the unknown that simply is its initial value, or -1."""
    positive: np.ndarray
    """For each state, whether the equations seem to keep it from going negative."""
    breaks: np.ndarray
    """Each experiment's jump times, at the model's own values."""


def survey(packed: PackedProblem, values: np.ndarray) -> Survey:
    rng, experiments = np.random.default_rng(0), packed.experiments.t0.shape[0]
    which = np.arange(max(_SAMPLES, 3 * experiments)) % experiments
    unknowns = _scattered(packed, values, which.size, rng)
    unknowns[:experiments] = values
    t0, last = np.asarray(packed.experiments.t0), np.asarray(packed.experiments.times)[:, -1]
    times = t0[which] + rng.random(which.size) * (last - t0)[which]
    count = len(calls.state_names(packed.layout.build(packed.arrays)))
    sizes = 10 ** (rng.uniform(-1, 1, (which.size, count)) * rng.uniform(0, 5, (which.size, 1)))
    signs, positive = rng.choice([-1, 1], sizes.shape), np.ones(count, dtype=bool)
    while True:
        states = np.where(positive, sizes, signs * sizes)
        initial, at_zero, outputs, breaks = jax.device_get(
            _probe(packed, which, unknowns, times, states)
        )
        still = positive & ~np.any((initial < 0) | (at_zero < 0), axis=0)
        if np.array_equal(still, positive):
            break
        positive = still
    shown = np.where(increment_mask(packed.layout), -1, _matches(outputs, states))
    own = [slice(experiments + index, None, experiments) for index in range(experiments)]
    setting = np.array([_matches(initial[rows], unknowns[rows]) for rows in own])
    return Survey(shown, setting, positive, breaks[:experiments])


def _matches(found: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For each column of `found`, the column of `given` that equals it, or -1."""
    equal = np.all(found[:3, :, None] == given[:3, None, :], axis=0)
    match = np.argmax(equal, axis=1)
    return np.where(np.all(found == given[:, match], axis=0), match, -1)


def _scattered(
    packed: PackedProblem, values: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Values between the bounds; or, without bounds, of the same sign as the model's."""
    box, shape = packed.box, (count, values.size)
    bounded = np.isfinite(box.upper - box.lower)
    lower, upper = np.where(bounded, box.lower, 0), np.where(bounded, box.upper, 0)
    near = np.where(values == 0, rng.normal(size=shape), values * rng.lognormal(size=shape))
    x = np.where(bounded, lower + rng.random(shape) * (upper - lower), box.to_search(near))
    return box.to_natural(np.clip(np.where(np.isfinite(x), x, 0), box.lower, box.upper))


@eqx.filter_jit
def _probe(packed: PackedProblem, which: Any, unknowns: Any, times: Any, states: Any) -> Any:
    def one(index: Array, values: Array, t: Array, y: Array) -> Any:
        experiment = jax.tree.map(lambda leaf: leaf[index], packed.experiments)
        local = packed.local(experiment, values)
        system = packed.system(experiment, local)
        emptied = jnp.where(jnp.eye(y.size, dtype=bool), 0, y[None, :])
        slopes = jax.vmap(lambda y: system.dynamics.rule(system.model, t, y))(emptied)
        overrides = jax.tree.map(lambda leaf: leaf[0], experiment.overrides)
        outputs = packed.outputs_at(system.arrays, local, overrides, t, y)
        return (
            calls.initial_state(system.model),
            jnp.diagonal(slopes),
            outputs,
            system.break_times(),
        )

    return jax.vmap(one)(which, unknowns, times, states)
