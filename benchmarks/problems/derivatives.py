"""Values with sensitivities, as an array of draws × times × states × (value, each parameter)."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..harness import Job, Verdict


def draws_around(values: np.ndarray, count: int) -> np.ndarray:
    return values * np.exp(0.1 * np.random.default_rng(0).normal(size=(count, len(values))))


def judge(answer: np.ndarray, reference: np.ndarray) -> Verdict:
    """The worst error of any curve, as a fraction of that curve's largest magnitude."""
    count = min(len(answer), len(reference))
    answer, reference = answer[:count], reference[:count]
    errors = np.abs(answer - reference).max(axis=1) / np.abs(reference).max(axis=1)
    note = f"error {errors[..., 0].max():.1e} in values, {errors[..., 1:].max():.1e} in derivatives"
    return Verdict(bool(errors.max() < 1e-3 and np.isfinite(answer).all()), note)


def by_complex_steps(accurate_states: Callable, draws: np.ndarray) -> np.ndarray:
    """A reference that shares no derived equation with any contender."""
    count, size = draws.shape
    states = accurate_states((draws[:, None] + 1e-30j * np.eye(size)).reshape(-1, size))
    states = states.reshape(count, size, *states.shape[1:]).transpose(0, 2, 3, 1)
    return np.concatenate([states.real[..., :1], states.imag / 1e-30], axis=-1)


def with_jaxest(
    model, names: Sequence[str], ts: np.ndarray, draws: np.ndarray, **tolerances
) -> Job:
    """`names` are the model's scalar fields, or one field that holds all the parameters."""
    import jax
    import jax.numpy as jnp

    import jaxest as jx

    def one(theta):
        drawn = replace(model, **dict(zip(names, theta if len(names) > 1 else [theta])))
        found = jx.sensitivities(drawn, ts, parameters=list(names), **tolerances)
        return jnp.dstack([found.predictions, found.values])

    each = jax.jit(jax.vmap(one))
    return Job(lambda: np.asarray(each(draws)), len(draws))
