"""The pattern that is read from a trace, against the Jacobian itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxest._dynamics.sparsity import jacobian_entries

SIZE = 9
BANDED = np.eye(SIZE, k=1) - np.eye(SIZE, k=-3)
INDICES = np.array([4, 0, 4, 7, 1, 1, 8, 2, 5])
EXACT = {
    "by state": lambda t, y, p: jnp.array([y[i] * y[i // 2] * p[0] + t for i in range(SIZE)]),
    "unpacked": lambda t, y, p: jnp.stack([a * b for a, b in zip(y, y[::-1])]),
    "stencil": lambda t, y, p: p * jnp.diff(jnp.pad(y, 1, mode="edge") ** 2, 2),
    "roll": lambda t, y, p: jnp.roll(y, 2) * jnp.tanh(y),
    "set": lambda t, y, p: y.at[1:-1].set(y[2:] ** 1.5).at[0].set(0.0),
    "scatter": lambda t, y, p: jnp.zeros(SIZE).at[INDICES].add(p * jnp.roll(y, 1)[INDICES]),
    "matrix": lambda t, y, p: y * (BANDED @ jax.nn.softplus(y)),
    "convolution": lambda t, y, p: jnp.convolve(y, np.array([1.0, 0, -2]), "same"),
    "grid": lambda t, y, p: (y.reshape(3, 3).T / y.reshape(3, 3).sum(1, keepdims=True)).ravel(),
    "cumulative": lambda t, y, p: jnp.cumsum(y),
    "constant": lambda t, y, p: p,
}
COVERED = {
    "branches": lambda t, y, p: jnp.where(y > 1, y[::-1], y),
    "moving index": lambda t, y, p: jnp.roll(y, (t + 1).astype(int)),
    "unknown matrix": lambda t, y, p: jnp.diag(p) @ y,
    "loop": lambda t, y, p: lax.fori_loop(0, 2, lambda _, y: jnp.roll(y, 1), y),
    "sorted": lambda t, y, p: jnp.sort(y),
    "spectral": lambda t, y, p: jnp.fft.ifft(jnp.fft.fft(y) * np.arange(SIZE)).real,
}


@pytest.mark.parametrize("name", EXACT | COVERED)
def test_the_pattern_holds_every_entry_that_is_not_zero(name):
    field, (y, p) = (EXACT | COVERED)[name], np.random.default_rng(1).uniform(0.5, 2, (2, SIZE))
    found = np.zeros((SIZE, SIZE), bool)
    found[jacobian_entries(jax.make_jaxpr(field)(0.3, y, p))] = True
    true = np.asarray(jax.jit(jax.jacfwd(field, 1))(0.3, y, p)) != 0
    assert np.array_equal(found if name in EXACT else found & true, true)
