"""What a model is like, found by calling it at random states and parameters."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._arrays import rows_of
from ..._dynamics import calls, doses, jumps
from ..._dynamics.outputs import increment_mask
from ..._dynamics.system import ModelSystem
from ..._problem.packed import PackedProblem
from .timetable import Timing, find_timing

_SAMPLES = 128
"""The least number of random points at which the model is called."""
_TIMING_SAMPLES = 4
"""The random values of the unknowns at which it is seen which of them move a jump."""


class ModelTraits(NamedTuple):
    shown_state: np.ndarray
    """For each output, the state that it simply is, or -1."""
    initial_unknown: np.ndarray
    """For each experiment and state, the unknown that simply is its initial value, or -1."""
    positive: np.ndarray
    """For each state, whether the equations seem to keep it from going negative."""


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
        initial, at_zero, outputs = jax.device_get(
            _sample_model(packed, which, unknowns, times, states)
        )
        still = positive & ~np.any((initial < 0) | (at_zero < 0), axis=0)
        if np.array_equal(still, positive):
            break
        positive = still
    shown = np.where(increment_mask(packed.layout), -1, _matches(outputs, states))
    own = [slice(experiments + index, None, experiments) for index in range(experiments)]
    setting = np.array([_matches(initial[rows], unknowns[rows]) for rows in own])
    return ModelTraits(shown, setting, positive)


def probe_timing(packed: PackedProblem, values: np.ndarray) -> Timing | None:
    """`None` for a model with no doses or switches."""
    system, rng = ModelSystem(packed.layout, packed.arrays, jnp.zeros(())), np.random.default_rng(0)
    if not system.has_crossings:
        return None
    state = rng.uniform(0.1, 0.9, len(calls.state_names(system.model)))
    return find_timing(packed, values, _scattered(packed, values, _TIMING_SAMPLES, rng), state)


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
    """The initial state, the outputs, and between those a number that is negative for each state
    that its slope at zero, a dose or an event may make negative."""

    def one(index: Array, values: Array, t: Array, y: Array) -> tuple[Array, ...]:
        experiment = rows_of(packed.experiments, index)
        local = packed.local(experiment, values)
        system = packed.system(experiment, local)
        emptied = jnp.where(jnp.eye(y.size, dtype=bool), 0, y[None, :])
        slopes = jax.vmap(lambda y: system.dynamics.rule(system.model, t, y))(emptied)
        outputs = packed.outputs_at(system.arrays, local, rows_of(experiment.overrides, 0), t, y)
        initial = calls.initial_state(system.model)
        # With every infusion taken for a bolus, these are the amounts of the doses.
        moves = [jnp.diagonal(slopes)[None], doses.changes(system, jnp.inf)[0]]
        for event in jumps.events(system.model):
            moves.append(jumps.action(system.model, event, t, y, y)[None])
        return initial, jnp.nanmin(jnp.concatenate(moves), axis=0), outputs

    return jax.vmap(one)(*samples)
