"""Each lane must compute what the program computes alone, whatever its neighbours do."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxest._lanes import logarithm, schedule
from jaxest._lanes.blocks import cut
from jaxest._lanes.evaluate import Evaluator
from jaxest._lanes.jaxprs import ITERATIONS, STEPS, marked
from jaxest._lanes.rules import Value
from jaxest._lanes.schedule import Plan

each_platform = pytest.mark.parametrize("on_cpu", [True, False], ids=["cpu", "accelerator"])


def in_flat_loop(function, example, plan):
    """A compiled function from items to their results and the tally."""

    def lane(items, position):
        return function(schedule.row_at(items, position))

    program = cut(jax.make_jaxpr(lane)(example, np.int32(0)))

    def run(items):
        found = schedule.run(program, plan, [items], None, len(items), len(items))
        return [leaf[:-1] for leaf in found.results], found.tally

    return jax.jit(run)


def arrays(x, fixed):
    """A bit of every rule. `x` is 3 by 10, and its entries also serve as indices."""
    i, j = (x[0, :2] * 4).astype(int)
    holed = jnp.where(x > 1, jnp.nan, jnp.round(x))
    return [
        jnp.tile(x.T[::-2].reshape(3, 5), (2, 1)) * jnp.concatenate([x[0, :2], fixed[:3]])[None],
        jnp.pad(x, ((1, 0), (0, 2))).sum(),
        jnp.pad(fixed, 1, constant_values=x[0, 0]),
        *(fold(x, axis=axis) for fold in (jnp.prod, jnp.min, jnp.cumsum) for axis in (0, 1)),
        *(extreme(holed, axis=axis) for extreme in (jnp.argmax, jnp.argmin) for axis in (0, 1)),
        (x > 0).any(axis=0) ^ (x > -2).all(),
        x[:, :0].sum(axis=1),
        x @ fixed,
        jnp.einsum("abc,cba->b", x.reshape(3, 2, 5), x.reshape(5, 2, 3)),
        jnp.einsum("ab,cb->ca", x, x[:2]),
        lax.dynamic_slice(x, (i, 3), (2, 4)),
        lax.dynamic_slice(x, (i, j), (1, 2)),
        lax.dynamic_update_slice(x, x[1:2, 3:4], (i, j)),
        lax.dynamic_update_slice(x, x[:2, :2], (i, j)),
        x[np.array([2, 0]), np.array([[1], [7]])],
        fixed[jnp.abs(x[1] * 3).astype(int) % 10],
        jnp.sort(x[0]),
        jnp.log(x),
        jnp.diagonal(x),
        x.at[i].add(1.0),
        jax.nn.relu(jnp.stack(jnp.split(x, 2, axis=1))),
        lax.bitcast_convert_type(x, jnp.int32),
        jax.random.uniform(jax.random.key(j)),
        lax.switch(i, [jnp.sin, jnp.cos, lambda y: jnp.cumprod(y, axis=1) ** 2 + y], x),
        lax.scan(lambda c, row: (c * row, c), fixed, x, reverse=True)[1],
        lax.while_loop(lambda c: c[0] < 5, lambda c: (c[0] + x[0, 0] ** 2 + 1, -c[1]), (0.0, 1))[1],
    ]


@each_platform
def test_operations_give_each_lane_its_own_result(on_cpu):
    random = np.random.default_rng(0)
    xs, fixed = random.normal(size=(24, 3, 10)), random.normal(size=10)
    traced = jax.make_jaxpr(arrays)(xs[0], fixed)

    @jax.jit
    def in_lanes(xs):
        inputs = [Value(jnp.moveaxis(xs, 0, -1), True), Value(fixed)]
        found = Evaluator(jnp.ones(len(xs), bool), on_cpu)(traced, inputs)
        return [jnp.moveaxis(value.spread(len(xs)), -1, 0) for value in found]

    alone = jax.jit(arrays)
    expected = zip(*(alone(x, jnp.asarray(fixed)) for x in xs))
    for number, (found, wanted) in enumerate(zip(in_lanes(xs), expected, strict=True)):
        np.testing.assert_allclose(found, np.array(wanted), 1e-12, 1e-14, err_msg=str(number))


def test_the_logarithm_is_right_to_the_last_place():
    random = np.random.default_rng(0)
    near_one = 1 + random.uniform(-0.5, 1, 5000) * 10.0 ** -random.integers(16, size=5000)
    xs = np.concatenate([np.exp(random.uniform(-708, 709, 5000)), near_one, [1, 2**0.5, 1.7e308]])
    log, exact = jax.jit(logarithm.log), np.log(xs.astype(np.longdouble))
    assert np.all(np.abs(np.asarray(log(xs)) - exact) <= np.spacing(np.abs(np.log(xs))))
    special = log(np.array([0.0, -0.0, np.inf, -1, -np.inf, np.nan]))
    np.testing.assert_array_equal(special, [-np.inf, -np.inf, np.inf, np.nan, np.nan, np.nan])


def nested(n, loops=lax):
    """Loops in loops in conditions, with values that are swapped, kept and passed through."""

    def reach(carry, target):
        def step(inner):
            t, a, b, kept = inner
            return t + 1 + a % 3, b, (a + b + kept) % 101, kept

        before = carry[1]
        with marked(STEPS):
            carry = loops.while_loop(lambda inner: inner[0] < target, step, carry)
        return carry, (carry[1] - before, carry[2])

    def solve(seed, reverse):
        with marked(STEPS):
            carry, rows = loops.scan(reach, (0, seed, seed, n), np.arange(4) * n, reverse=reverse)
        return carry[1] + sum(rows[0] * np.arange(4)) + rows[1][2]

    def iterate(state):
        left, a, b = state
        new = loops.cond(a % 2 == 0, lambda: solve(a, False), lambda: solve(b, True) + a)
        return left - 1, b, new

    with marked(ITERATIONS):
        return loops.while_loop(lambda state: state[0] > 0, iterate, (n % 5, n, 3 * n))[1:]


class PlainPython:
    @staticmethod
    def while_loop(goes_on, advance, state):
        while goes_on(state):
            state = advance(state)
        return state

    @staticmethod
    def cond(holds, one, other):
        return one() if holds else other()

    @staticmethod
    def scan(advance, carry, targets, reverse):
        rows = {}
        for index in sorted(range(len(targets)), reverse=reverse):
            carry, rows[index] = advance(carry, targets[index])
        return carry, np.array([rows[index] for index in sorted(rows)]).T


@each_platform
def test_nested_loops_give_what_python_gives(on_cpu):
    random = np.random.default_rng(1)
    run = in_flat_loop(nested, np.zeros(40, int), Plan(5, on_cpu))
    for largest in (2, 30, 300):
        numbers = random.integers(largest, size=40)
        expected = [nested(n, PlainPython) for n in numbers.tolist()]
        np.testing.assert_array_equal(np.transpose(run(numbers)[0]), expected)


@each_platform
def test_a_slow_solve_holds_up_only_its_own_lane(on_cpu):
    """In lock-step, every iteration would take 300 steps, of which a tenth were useful."""

    def descend(n):
        def iterate(state):
            length = jnp.where(state[0] == n, 300, 20)
            with marked(STEPS):
                found = lax.while_loop(lambda s: s[0] < length, lambda s: (s[0] + 1, -s[1]), (0, n))
            return state[0] + 1, state[1] + found[0]

        with marked(ITERATIONS):
            return lax.while_loop(lambda state: state[0] < 16, iterate, (0, 0))[1]

    numbers = np.arange(128) % 16
    (totals,), tally = in_flat_loop(descend, numbers, Plan(16, on_cpu))(numbers)
    assert totals.tolist() == [600] * 128 and tally.steps == 600 * 128
    assert tally.steps / tally.slots > 0.7


@each_platform
def test_idle_lanes_reach_no_callback_and_no_check(on_cpu):
    seen = set()

    def host(n):
        seen.update(np.ravel(n).tolist())
        return n

    def countdown(n):
        def step(left):
            left = eqx.error_if(left, left <= 0, "An idle lane was checked.")
            return jax.pure_callback(host, left, left, vmap_method="sequential") - 1

        with marked(STEPS):
            return lax.while_loop(lambda left: left > 0, step, n)

    numbers = np.array([0, 4, 1])
    assert in_flat_loop(countdown, numbers, Plan(4, on_cpu))(numbers)[0][0].tolist() == [0] * 3
    assert seen == {1, 2, 3, 4}
