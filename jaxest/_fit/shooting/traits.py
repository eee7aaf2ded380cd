"""What a model is like, found by calling it at random states and parameters."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._arrays import rows_of
from ..._dynamics import calls
from ..._dynamics.doses import break_times
from ..._dynamics.outputs import increment_mask
from ..._model.inputs import inputs_of
from ..._problem.packed import PackedProblem

_SAMPLES = 128
"""The least number of random points at which the model is called."""


class ModelTraits(NamedTuple):
    shown_state: np.ndarray
    """For each output, the state that it simply is, or -1."""
    initial_unknown: np.ndarray
    """For each experiment and state, the unknown that simply is its initial value, or -1."""
    positive: np.ndarray
    """For each state, whether the equations seem to keep it from going negative."""
    breaks: np.ndarray
    """Each experiment's jump times, at the model's own values."""


def probe_model(packed: PackedProblem, values: np.ndarray) -> ModelTraits:
    rng, experiments = np.random.default_rng(0), packed.experiments.t0.shape[0]
    which = np.arange(max(_SAMPLES, 3 * experiments)) % experiments
    unknowns = _scattered(packed, values, which.size, rng)
    unknowns[:experiments] = values
    t0, last = np.asarray(packed.experiments.t0), np.asarray(packed.experiments.times)[:, -1]
    times = t0[which] + rng.random(which.size) * (last - t0)[which]
    count = len(calls.state_names(packed.layout.build(packed.arrays)))
    # States of many sizes, from nearly alike to ten orders of magnitude apart.
    sizes = 10 ** (rng.uniform(-1, 1, (which.size, count)) * rng.uniform(0, 5, (which.size, 1)))
    signs, positive = rng.choice([-1, 1], sizes.shape), np.ones(count, dtype=bool)
    # A state stays positive if it starts so, and its slope at zero is not negative. Each state that
    # fails may then be negative in the samples, which can make others fail.
    while True:
        states = np.where(positive, sizes, signs * sizes)
        initial, at_zero, outputs, breaks = jax.device_get(
            _sample_model(packed, which, unknowns, times, states)
        )
        still = positive & ~np.any((initial < 0) | (at_zero < 0), axis=0)
        if np.array_equal(still, positive):
            break
        positive = still
    shown = np.where(increment_mask(packed.layout), -1, _matches(outputs, states))
    own = [slice(experiments + index, None, experiments) for index in range(experiments)]
    setting = np.array([_matches(initial[rows], unknowns[rows]) for rows in own])
    return ModelTraits(shown, setting, positive, breaks[:experiments])


def _matches(found: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For each column of `found`, the column of `given` that equals it, or -1."""
    # Three samples suffice to find the only candidate, which all samples then check.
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
def _sample_model(packed: PackedProblem, *samples: PyTree) -> tuple[Array, ...]:
    """The initial state, each state's slope where it is zero, the outputs and the jump times."""

    def one(index: Array, values: Array, t: Array, y: Array) -> tuple[Array, ...]:
        experiment = rows_of(packed.experiments, index)
        local = packed.local(experiment, values)
        system = packed.system(experiment, local)
        emptied = jnp.where(jnp.eye(y.size, dtype=bool), 0, y[None, :])
        slopes = jax.vmap(lambda y: system.dynamics.rule(system.model, t, y))(emptied)
        outputs = packed.outputs_at(system.arrays, local, rows_of(experiment.overrides, 0), t, y)
        initial = calls.initial_state(system.model)
        return (
            initial,
            jnp.diagonal(slopes),
            outputs,
            jnp.concatenate(
                [break_times(system), *(table.times for table in inputs_of(system.model))]
            ),
        )

    return jax.vmap(one)(*samples)
