"""How to integrate, and how the integration is to be differentiated."""

import abc
import copy
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self, TypeAlias

import diffrax
import equinox as eqx
from jax import lax
from jaxtyping import Array, Float

from .._arrays import Tree
from .._dynamics import calls
from .._dynamics.mode import Crossing, Discrete
from .._dynamics.system import ModelSystem, State, System
from .._model.layout import Layout
from .status import Solution, Status

Solver: TypeAlias = diffrax.AbstractSolver


def is_large(layout: Layout) -> bool:
    """From about 20 states, BDF's cheap steps make up for their number, and so do the adjoint's."""
    return len(calls.state_names(layout.build(layout.zeros()))) >= 20


@dataclasses.dataclass(frozen=True)
class DerivativeRule(abc.ABC):
    """A way to differentiate a solve. The rules themselves are in `_derivatives`."""

    name: ClassVar[str]
    """What a user passes as `derivatives=`."""
    through_steps: ClassVar[bool] = False
    """Whether JAX differentiates the solver's own steps, which no error control then watches."""
    reverses_steps: ClassVar[bool] = False
    """Whether it does so in reverse mode, which rules out forward mode."""

    @abc.abstractmethod
    def solve(
        self, system: System, times: Float[Array, " times"], settings: "Settings"
    ) -> Solution:
        """The states at sorted times, in a form that JAX differentiates by this rule."""

    @abc.abstractmethod
    def linearise(
        self, system: ModelSystem, directions: ModelSystem, times: Array, settings: "Settings"
    ) -> Solution:
        """The states, with a further column for their derivative in each direction.

        `directions` is like `system`, with a leading axis on each leaf, or `None` where it is fixed.
        """

    @abc.abstractmethod
    def jump(
        self, system: System, crossing: Crossing, t: Array, z: State
    ) -> tuple[State, Discrete]:
        """The state just after a crossing, and the discrete state."""

    def uses_adjoint(self, parameters: int, times: int, is_large: bool) -> bool:
        """Whether a gradient by so many parameters, of a solve at so many times, is an adjoint's.

        There are no `times` in a solve for the steady state alone.
        """
        return False

    def while_loop(
        self, condition: Callable[[Tree], Array], body: Callable[[Tree], Tree], carry: Tree
    ) -> Tree:
        """A loop that this rule can differentiate."""
        return lax.while_loop(condition, body, carry)

    def __identity__(self) -> str:
        """Checkpoints know a rule by its name."""
        return self.name


class Settings(eqx.Module):
    """How to integrate. The numbers are arrays, so changing them compiles nothing."""

    rtol: Array
    atol: Array | None
    """`None` scales each state's absolute tolerance to that state's own size."""
    max_steps: Array
    solver: Solver | None = eqx.field(static=True)
    """`None` starts explicitly, and changes to a stiff solver if the equations call for it."""
    derivatives: DerivativeRule = eqx.field(static=True)
    stiff_fallback: bool = eqx.field(static=True, default=True)
    """Off, the stiff solver is left out of the program: see `with_stiff_retry`."""
    steady: bool = eqx.field(static=True, default=False)
    """Whether the times may end in `inf`, for the steady state. That needs the stiff solver."""

    def replace(self, **changes: object) -> Self:
        # A copy, since a module's constructor costs more than a quick solve.
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def is_only_rest(self, times: int) -> bool:
        """Whether a solve at so many times is one for the steady state alone."""
        return self.steady and times == 1

    def uses_adjoint(self, layout: Layout, parameters: int, times: int) -> bool:
        times = 0 if self.is_only_rest(times) else times
        return self.derivatives.uses_adjoint(parameters, times, is_large(layout))

    def will_be_retried(self, status: Array) -> Array:
        """Whether work that stops with this status runs again, with the stiff solver."""
        return (self.solver is None and not self.stiff_fallback) & (status == Status.STIFF)
