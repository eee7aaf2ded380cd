"""A function that is taken apart into single numbers gives what JAX gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxest._lanes.kernel.scalarise import InMemory, Scalariser, UnsuitableForKernel
from jaxest._lanes.kernel.scalars import OPERATIONS, needed_for
from jaxest._lanes.registers import Register

pytestmark = pytest.mark.usefixtures("quick_compilation")
LANES = 24


def arguments():
    """For each lane, a matrix with ties and odd numbers, and indices that may be out of range."""
    random = np.random.default_rng(0)
    x = random.integers(-4, 5, (LANES, 3, 4)) / 2
    x[-1, 1, 2], x[-2, 0, 0], x[-3, 2, 1:3] = np.nan, np.inf, np.nan
    return x, random.integers(-5, 6, (LANES, 2))


def by_scalars(function, *arrays):
    traced = jax.make_jaxpr(function)(*(array[0] for array in arrays))
    memory = {Register(array.shape[1:], array.dtype): array.reshape(LANES, -1) for array in arrays}
    scalariser = Scalariser(most_work=10**5)
    results = list(map(scalariser.entries, scalariser.run(traced, list(map(InMemory, memory)))))
    values = {}
    for each in needed_for(entry for result in results for entry in result.flat):
        inputs = [values[source] for source in each.inputs]
        if each.name == "constant":
            values[each] = np.full(LANES, each.value)
        elif each.name == "load":
            values[each] = memory[each.parameters[0]][np.arange(LANES), inputs[0]]
        else:
            values[each] = np.asarray(OPERATIONS[each.name](*inputs, *each.parameters))
        assert values[each].dtype == each.dtype
    return [np.stack([values[x] for x in r.flat], 1).reshape(LANES, *r.shape) for r in results]


def rearrangements(x, i):
    padded = lax.pad(x, x[0, 0], ((1, -1, 1), (-1, 2, 0)))
    joined = jnp.concatenate([x.T[::-1, ::2], jnp.tile(x[:2, :1], (2, 2))], axis=1)
    return padded, joined, jnp.stack(jnp.split(x, 2, axis=1)), jnp.eye(3, 4) + x


def reductions(x, i):
    extremes = x.max(axis=0), x.min(), x.argmax(axis=1), x[0].argmin(), (x > 0).argmax(axis=0)
    sums = x.sum(axis=1), x.prod(axis=0), x @ x.T, (x > 0).any(axis=0), (x < 2).all()
    running = x.cumsum(axis=1), lax.cummax(x, reverse=True)
    return *extremes, *sums, *running, x[:0].sum(axis=0), (x[:0] > 0).all()


def reading(x, i):
    def read(x):
        window = lax.dynamic_slice(x, (i[0], i[1]), (2, 2))
        filled, rows = x.at[i].get(mode="fill"), jnp.take_along_axis(x[:2], i[:, None], axis=1)
        return window, x[i[0], i[1]], x[:, i], filled, rows

    return *read(x), *read(-x)  # From memory, and from computed values.


def writing(x, i):
    def write(x):
        block = lax.dynamic_update_slice(x, x[:2, :2] + 1, (i[0], i[1]))
        return block, block[i[1]], x.at[i].add(1.0), x.at[:, i[0]].set(7.0), x.at[1, 2].mul(3.0)

    return *write(x), *write(-x)


def control(x, i):
    def branch(row):
        return lambda x: x.at[row].set(x[1, 1] + row)

    chosen = lax.switch(i[0], [branch(0), lambda x: x, branch(2)], x.at[i[1], 0].set(5.0))
    sums = lax.scan(lambda total, row: (total + row, total * 2), x[0], x, reverse=True)
    counted = lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + x[c[0]]), (0, x[0]))
    return chosen, *sums, counted[1], lax.cond(i[0] > 0, lambda: x[0], lambda: 0 * x[1])


def arithmetic(x, i):
    x = x[1]
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(x), 0, x), jnp.int64) >> 52
    limits = jnp.maximum(x, 0), jnp.minimum(1, x), lax.clamp(-1.0, x, 1.0), x.astype(int)
    slopes = jax.jacfwd(lambda x: jnp.tanh(x) + jnp.abs(x) ** 1.5 + jax.nn.softplus(x))(x)
    return bits, *limits, slopes, x ** i[0], x**-2, jnp.log2(x), i // 2, i % 3, ~(x > 0) ^ (x < 1)


@pytest.mark.parametrize(
    "function", [rearrangements, reductions, reading, writing, control, arithmetic]
)
def test_scalars_give_what_jax_gives(function):
    x, i = arguments()
    compiled = jax.jit(function)
    rows = [compiled(*lane) for lane in zip(x, i)]
    for found, expected in zip(by_scalars(function, x, i), zip(*rows), strict=True):
        assert found.dtype == expected[0].dtype
        np.testing.assert_allclose(found, np.stack(expected), rtol=1e-14, atol=1e-15)


def test_a_large_array_in_memory_costs_only_the_entries_that_are_used():
    table, index = Register((10**6, 2), np.dtype(float)), Register((), np.dtype(int))
    traced = jax.make_jaxpr(lambda x, i: x.at[i].set(2 * x[i - 1]))(
        jax.ShapeDtypeStruct(table.shape, float), 0
    )
    (result,) = Scalariser(most_work=100).run(traced, [InMemory(table), InMemory(index)])
    assert result.register is table and len(result.stores) == 2


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (jnp.sort, "sort"),
        (jax.scipy.special.erf, "erf"),
        (lambda x: (1j * x).imag, "complex"),
        (lambda x: lax.while_loop(lambda y: y[0] < 1, jnp.exp, x), "unknown length"),
        (lambda x: lax.fori_loop(0, 10**9, lambda _, y: jnp.sin(y), x), "too large"),
        (lambda x: jax.debug.print("{}", x), "side effects"),
        (lambda x: x + jax.random.normal(jax.random.key(0)), "key"),
    ],
)
def test_what_a_kernel_cannot_do_is_refused(function, reason):
    traced = jax.make_jaxpr(function)(np.zeros(3))
    with pytest.raises(UnsuitableForKernel, match=reason):
        Scalariser(most_work=1000).run(traced, [InMemory(Register((3,), np.dtype(float)))])
