"""Rodas5P, a stiffly accurate Rosenbrock method of order 5 (Steinebach, BIT 63, 2023)."""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._linalg.dense import combine, finite_part, invert, put
from .solvers import DenseOutput, FifthOrderSolver, Step
from .terms import SystemTerm

# Stage i solves (I / γ - h J) k_i = h f(t + node_i h, y + Σ a_ij k_j) + Σ c_ij k_j + d_i h² ∂f/∂t.
_GAMMA = 0.21193756319429014
# fmt: off
_LATE = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946)
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LATE,
    (*_LATE, 1.0),
    (*_LATE, 1.0, 1.0),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
          1.0, 1.0, 1.0)
_D = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
      0.0, 0.0, 0.0)
# The dense output is y + s Σ_j k_j (w0_j + (1 - s) (w1_j + s w2_j + s² w3_j)).
_WEIGHTS = np.array((
    (*_LATE, 1.0, 1.0, 1.0),
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
))
# fmt: on


def _with_midpoint_stage() -> tuple[np.ndarray, ...]:
    """The table, with a ninth stage that estimates the error of the dense output at s = 1/2.

    A stiff component ends each step on its slow manifold however long the step is, so the usual
    estimate alone would let the values in between drift.
    """
    value = np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16]) @ _WEIGHTS
    slope = np.array([1, 0, 1 / 4, 1 / 4]) @ _WEIGHTS
    a, c = (
        np.array([np.pad(row, (0, 8 - len(row))) for row in rows])
        for rows in ((*_A, value), (*_C, -slope))
    )
    return a, c, np.array([*_NODES, 0.5]), np.array([*_D, 0.0])


_STAGES = _with_midpoint_stage()


class _RodasOutput(DenseOutput):
    terms: tuple[PyTree, ...]

    def at(self, t: Array, share: Array) -> PyTree:
        def polynomial(y: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
            return y + share * (a + (1 - share) * (b + share * (c + share * d)))

        return jax.tree.map(polynomial, self.y0, *self.terms)


class Rodas5P(FifthOrderSolver):
    """A diffrax solver for stiff equations: linearly implicit, L-stable and of order 5.

    jaxest changes to it by itself. Pass it as `solver=` to use it from the first step, which saves
    compiling the explicit solver. It also works in `diffrax.diffeqsolve`.

    Example:
        >>> import jaxest as jx
        >>> result = jx.simulate(jx.models.Logistic(), [10], solver=jx.Rodas5P())
        >>> print(result["x"].round(2))
        [59.99]
    """

    interpolation_cls: ClassVar = _RodasOutput

    def init(self, terms: PyTree, t0: PyTree, t1: PyTree, y0: PyTree, args: PyTree) -> None:
        """The method carries nothing from step to step."""

    def step(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> Step:
        """Take one step, as diffrax asks for it."""
        structured = isinstance(terms, SystemTerm)
        y, restore = (y0, lambda y: y) if structured else ravel_pytree(y0)
        control = terms.contr(t0, t1)

        def increment(t: Array, y: Array) -> Array:
            change = terms.vf_prod(t, restore(y), args, control)
            return change if structured else ravel_pytree(change)[0]

        if structured:
            solve = terms.factorise(t0, y, args, 1 / _GAMMA, control)
        else:
            jacobian = finite_part(jax.jacfwd(increment, 1)(t0, y))
            solve = invert(jnp.eye(y.size) / _GAMMA - jacobian).__matmul__
        stages = _stages(increment, solve, jnp.asarray(t0, y.dtype), t1 - t0, y)
        pieces = [combine(weights, stages) for weights in _WEIGHTS]
        error = jnp.maximum(jnp.abs(stages[7]), jnp.abs(stages[8]))
        dense = {"y0": y0, "terms": tuple(map(restore, pieces))}
        return restore(y + pieces[0]), restore(error), dense, None, diffrax.RESULTS.successful


def _stages(
    increment: Callable[[Array, Array], Array],
    solve: Callable[[Array], Array],
    t: Array,
    h: Array,
    y: Array,
) -> Array:
    """The stages come from a loop, so that the model is compiled once and not nine times."""
    if y.shape[1:] == (1,):  # XLA makes better code of a vector than of a column.
        of_vector = lambda t, y: increment(t, y[:, None])[:, 0]  # noqa: E731
        return _stages(of_vector, lambda rhs: solve(rhs[:, None])[:, 0], t, h, y[:, 0])[..., None]
    drift = finite_part(jax.jvp(lambda t: increment(t, y), (t,), (jnp.asarray(h, t.dtype),))[1])

    def stage(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stages, point = carry
        a, c, node, d = (jnp.asarray(column) for column in _STAGES)
        change = increment(t + node[index] * h, point)
        # A tangent's slope can be singular at the very start alone, as for x ** 0.5 from x = 0.
        if y.ndim == 1:  # A branch also keeps XLA from evaluating the model anew for each entry.
            change = lax.cond(index == 0, finite_part, lambda same: same, change)
        else:
            change = jnp.where(index == 0, finite_part(change), change)
        solved = solve(change + combine(c[index], stages) + d[index] * drift)
        stages = put(stages, index, solved)
        # Carrying the next point stops XLA from recomputing it for every use.
        return stages, y + combine(a[(index + 1) % 9], stages)

    return lax.fori_loop(0, 9, stage, (jnp.zeros((9, *y.shape), y.dtype), y))[0]
